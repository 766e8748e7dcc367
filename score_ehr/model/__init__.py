"""A phenotype model's life without a server: train, save, load, score, evaluate."""

from score_ehr.model.bulk import explain_rows, score_file, score_frames
from score_ehr.model.fhir import operation_outcome, risk_assessment
from score_ehr.model.inspection import Inspection, inspect_files
from score_ehr.model.model_file import Lineage
from score_ehr.model.output import replacing
from score_ehr.model.phenotype_model import ExpectedInputs, PhenotypeModel
from score_ehr.model.progress import Progress
from score_ehr.model.review import evaluate_file, suggest_charts
from score_ehr.model.scores import Explanation, PatientScore
from score_ehr.model.scoring_input import ScoringInput, read_for
from score_ehr.model.training import train
from score_ehr.options import MAX_RANK, MODEL_NAME_PATTERN, FileOptions, TrainingConfig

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
    "ScoringInput",
    "TrainingConfig",
    "evaluate_file",
    "explain_rows",
    "inspect_files",
    "operation_outcome",
    "read_for",
    "replacing",
    "risk_assessment",
    "score_file",
    "score_frames",
    "suggest_charts",
    "train",
]
