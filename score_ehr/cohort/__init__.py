"""Files and payloads as counts, covariates and labels: one road for training and scoring."""

from score_ehr.cohort.cells import UNLABELLED
from score_ehr.cohort.code_map import read_code_map
from score_ehr.cohort.covariates import Covariate, CovariateDescription
from score_ehr.cohort.embeddings import read_embeddings
from score_ehr.cohort.errors import CohortError, LimitError, quote, some
from score_ehr.cohort.features import EncodedCohort, EncodedPatient, Features, learn_features
from score_ehr.cohort.fhir import read_bundle
from score_ehr.cohort.files import CohortFiles, ReadLimits
from score_ehr.cohort.profile import ColumnProfile, SuggestedConfig, profile_columns, suggest_config
from score_ehr.cohort.reading import read_cohort
from score_ehr.cohort.records import Cohort, FileDescription, Note, Patient, Reading, Roster

__all__ = [
    "UNLABELLED",
    "Cohort",
    "CohortError",
    "CohortFiles",
    "ColumnProfile",
    "Covariate",
    "CovariateDescription",
    "EncodedCohort",
    "EncodedPatient",
    "Features",
    "FileDescription",
    "LimitError",
    "Note",
    "Patient",
    "ReadLimits",
    "Reading",
    "Roster",
    "SuggestedConfig",
    "learn_features",
    "profile_columns",
    "quote",
    "read_bundle",
    "read_code_map",
    "read_cohort",
    "read_embeddings",
    "some",
    "suggest_config",
]
