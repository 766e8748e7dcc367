"""A phenotype model's life without a server: train, save, load, score, evaluate."""

from app.config import MAX_RANK, MODEL_NAME_PATTERN, FileOptions, TrainingConfig
from app.model.bulk import score_file
from app.model.fhir import operation_outcome, risk_assessment
from app.model.inspection import Inspection, inspect_files
from app.model.model_file import Lineage
from app.model.output import replacing
from app.model.phenotype_model import ExpectedInputs, PhenotypeModel
from app.model.progress import Progress
from app.model.review import evaluate_file, suggest_charts
from app.model.scores import Explanation, PatientScore
from app.model.training import train

__all__ = [
    "MAX_RANK",
    "MODEL_NAME_PATTERN",
    "ExpectedInputs",
    "Explanation",
    "FileOptions",
    "Inspection",
    "Lineage",
    "PatientScore",
    "PhenotypeModel",
    "Progress",
    "TrainingConfig",
    "evaluate_file",
    "inspect_files",
    "operation_outcome",
    "replacing",
    "risk_assessment",
    "score_file",
    "suggest_charts",
    "train",
]
