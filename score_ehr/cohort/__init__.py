"""Files and payloads as counts, covariates and labels: one road for training and scoring."""

from score_ehr.cohort.cells import UNLABELLED, UNSURE
from score_ehr.cohort.code_map import read_code_map
from score_ehr.cohort.covariates import Covariate, CovariateDescription
from score_ehr.cohort.embeddings import read_embeddings
from score_ehr.cohort.errors import CohortError, LimitError, quote, some
from score_ehr.cohort.features import EncodedCohort, EncodedPatient, Features
from score_ehr.cohort.fhir import read_bundle
from score_ehr.cohort.files import CohortFiles, File, ReadLimits
from score_ehr.cohort.learning import Learnt, learn_features
from score_ehr.cohort.patients import read_patients
from score_ehr.cohort.profile import ColumnProfile, SuggestedConfig, profile_columns, suggest_config
from score_ehr.cohort.reading import read_cohort
from score_ehr.cohort.records import Cohort, FileDescription, Note, Patient, Reading, Roster
from score_ehr.cohort.reviews import Agreement, agreement
from score_ehr.cohort.subgroups import subgroup_levels
from score_ehr.cohort.wide import note_absent_codes

__all__ = [
    "UNLABELLED",
    "UNSURE",
    "Agreement",
    "Cohort",
    "CohortError",
    "CohortFiles",
    "ColumnProfile",
    "Covariate",
    "CovariateDescription",
    "EncodedCohort",
    "EncodedPatient",
    "Features",
    "File",
    "FileDescription",
    "Learnt",
    "LimitError",
    "Note",
    "Patient",
    "ReadLimits",
    "Reading",
    "Roster",
    "SuggestedConfig",
    "agreement",
    "learn_features",
    "note_absent_codes",
    "profile_columns",
    "quote",
    "read_bundle",
    "read_code_map",
    "read_cohort",
    "read_embeddings",
    "read_patients",
    "some",
    "subgroup_levels",
    "suggest_config",
]
