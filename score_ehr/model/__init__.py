"""A phenotype model's life without a server: train, save, load, score, evaluate."""

from score_ehr.model.bulk import (
    counted_frames,
    explain_rows,
    flagged_with_reasons,
    score_file,
    score_frames,
)
from score_ehr.model.chart_records import ChartRecord, chart_records
from score_ehr.model.drift import Rates, Sums, drift_warnings, training_rates
from score_ehr.model.evaluation import evaluate_file, recalibrate
from score_ehr.model.fhir import operation_outcome, risk_assessment
from score_ehr.model.inspection import Inspection, inspect_files
from score_ehr.model.lineage import Lineage
from score_ehr.model.output import replacing, sheet_bytes, table_format, write_table
from score_ehr.model.phenotype_model import ExpectedInputs, PhenotypeModel
from score_ehr.model.progress import Progress
from score_ehr.model.sampling import Worksheet, sample_file
from score_ehr.model.scores import Counted, Explanation, PatientScore
from score_ehr.model.scoring_input import ScoringInput, read_for
from score_ehr.model.suggestion import suggest_charts
from score_ehr.model.training import train
from score_ehr.options import MAX_RANK, MODEL_NAME_PATTERN, FileOptions, TrainingConfig

__all__ = [
    "MAX_RANK",
    "MODEL_NAME_PATTERN",
    "ChartRecord",
    "Counted",
    "ExpectedInputs",
    "Explanation",
    "FileOptions",
    "Inspection",
    "Lineage",
    "PatientScore",
    "PhenotypeModel",
    "Progress",
    "Rates",
    "ScoringInput",
    "Sums",
    "TrainingConfig",
    "Worksheet",
    "chart_records",
    "counted_frames",
    "drift_warnings",
    "evaluate_file",
    "explain_rows",
    "flagged_with_reasons",
    "inspect_files",
    "operation_outcome",
    "read_for",
    "recalibrate",
    "replacing",
    "risk_assessment",
    "sample_file",
    "score_file",
    "score_frames",
    "sheet_bytes",
    "suggest_charts",
    "table_format",
    "train",
    "training_rates",
    "write_table",
]
