"""Files and payloads as counts, covariates and labels: one road for training and scoring."""

from score_ehr.cohort.account import AccountEntry
from score_ehr.cohort.cells import UNLABELLED, UNSURE
from score_ehr.cohort.code_names import names_of
from score_ehr.cohort.counting import Counting
from score_ehr.cohort.covariates import Covariate, CovariateDescription
from score_ehr.cohort.embeddings import read_embeddings
from score_ehr.cohort.errors import CohortError, LimitError, quote, some
from score_ehr.cohort.features import EncodedCohort, EncodedPatient, Features, checked_count
from score_ehr.cohort.fhir import read_bundle
from score_ehr.cohort.files import CohortFiles, File, ReadLimits
from score_ehr.cohort.learning import Learnt, learn_features
from score_ehr.cohort.patients import read_patients
from score_ehr.cohort.profile import ColumnProfile, SuggestedConfig, profile_columns, suggest_config
from score_ehr.cohort.reading import read_cohort
from score_ehr.cohort.records import (
    Cohort,
    Derivation,
    FileDescription,
    Note,
    Patient,
    Reading,
    Roster,
    Window,
)
from score_ehr.cohort.reviews import Agreement, agreement
from score_ehr.cohort.subgroups import subgroup_levels
from score_ehr.cohort.wide import note_absent_codes
from score_ehr.cohort.windows import as_days, row_bounds
from score_ehr.cohort.worksheet import WorksheetRow, read_worksheet

__all__ = [
    "UNLABELLED",
    "UNSURE",
    "AccountEntry",
    "Agreement",
    "Cohort",
    "CohortError",
    "CohortFiles",
    "ColumnProfile",
    "Counting",
    "Covariate",
    "CovariateDescription",
    "Derivation",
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
    "Window",
    "WorksheetRow",
    "agreement",
    "as_days",
    "checked_count",
    "learn_features",
    "names_of",
    "note_absent_codes",
    "profile_columns",
    "quote",
    "read_bundle",
    "read_cohort",
    "read_embeddings",
    "read_patients",
    "read_worksheet",
    "row_bounds",
    "some",
    "subgroup_levels",
    "suggest_config",
]
