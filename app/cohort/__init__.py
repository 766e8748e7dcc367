"""Files and payloads as counts, covariates and labels: one road for training and scoring."""

from app.cohort.cells import UNLABELLED
from app.cohort.code_map import read_code_map
from app.cohort.covariates import Covariate, CovariateDescription
from app.cohort.embeddings import read_embeddings
from app.cohort.errors import CohortError, LimitError, quote, some
from app.cohort.features import EncodedCohort, EncodedPatient, Features, learn_features
from app.cohort.fhir import read_bundle
from app.cohort.files import CohortFiles, ReadLimits
from app.cohort.profile import ColumnProfile, SuggestedConfig, profile_columns, suggest_config
from app.cohort.reading import read_cohort
from app.cohort.records import Cohort, FileDescription, Note, Patient, Reading, Roster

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
