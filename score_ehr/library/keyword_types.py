"""The keyword arguments of the public functions, for type checkers and editors.

Generated from score_ehr/options.py by `make generate`. Do not edit.
"""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Literal, TypedDict

from score_ehr.library.dataframes import Data


class TableKeywords(TypedDict, total=False):
    """The tables that may accompany a cohort. `train` describes each."""

    patients: Data | None
    embeddings: Data | None
    code_map: Data | None
    charts: Data | None
    code_names: Data | None


class FileKeywords(TypedDict, total=False):
    """How to read the files. These options may differ between training and scoring."""

    id: str
    """The column that holds the patient ids. If it is not set, the column is detected."""
    label: str
    """The column that holds the labels. A blank cell means that the row is unlabelled."""
    case_values: str | Iterable[str]
    """The values of the label column that mean a case, if they are not 1, yes or similar."""
    control_values: str | Iterable[str]
    """The values of the label column that mean a control, if they are not 0, no or similar."""
    ignore: str | Iterable[str]
    """Columns or codes to leave out."""
    measurements: str | Iterable[str]
    """The columns of a wide table that hold lab values instead of counts. `LAB:*` means all columns
    whose names start with LAB:."""
    layout: Literal["fhir", "lab_text", "long", "meds", "omop", "tables", "wide"] | None
    """The layout of the cohort. By default it is detected from the files."""
    sources: str | PathLike[str] | Mapping[str, Mapping[str, object]] | None
    """How to read each raw table, where that is not detected correctly. `inspect --write-sources`
    writes a TOML file to start from."""
    code_column: str | None
    """The column of a long table that holds the codes. Several columns can be given as `dx1,dx2` or
    `dx*`."""
    count_column: str | None
    """The column of a long table that holds the counts."""
    date_column: str | None
    """The column of a long table that holds the event dates."""
    index_date: str | None
    """The column that holds each row's index date. The window is placed around this date."""
    listed_only: bool
    """Leave out patients who have events but are not listed in the patients file."""
    encoding: str | None
    """The encoding of text files that are not Unicode, such as cp1250."""
    decimal: Literal[".", ","] | None
    """The decimal mark. Set it if a number such as 1,234 or 1.234 could be read in two ways."""
    date_order: Literal["dmy", "mdy"] | None
    """Whether the day (`dmy`) or the month (`mdy`) comes first. Set it if a date such as 01/02/2024
    could be read in two ways."""
    sheet: str | None
    """The sheet to read, if the cohort is an Excel workbook with several sheets."""
    time_zone: str | None
    """The hospital's time zone, such as America/Chicago. Times with a UTC offset are converted to
    it. It is saved with the model."""


class EvaluationKeywords(FileKeywords, total=False):
    """How to read the files, and how to measure a model's performance on them."""

    prevalence: float | None
    """The proportion of cases in the whole cohort, if it is known. For 5%, give 0.05."""
    subgroups: str | Iterable[str]
    """Columns, such as sex or site, for which performance is also reported by group."""


class ThresholdKeywords(TypedDict, total=False):
    """How to choose the threshold. By default, training chooses the one with the highest F1."""

    threshold: float | None
    """Flag patients whose probability of being a case (γ) is at least this value. With no threshold
    or target, training chooses the threshold with the highest F1."""
    target_ppv: float | None
    """Choose the threshold that gives this positive predictive value (PPV), such as 0.9."""
    target_sensitivity: float | None
    """Choose the threshold that gives this sensitivity, such as 0.8."""
    target_specificity: float | None
    """Choose the threshold that gives this specificity, such as 0.95. It is used only if no
    threshold or other target is given."""


class RecalibrationKeywords(EvaluationKeywords, ThresholdKeywords, total=False):
    """How to read new charts, and the prevalence or threshold for the recalibrated model."""


class _FitKeywords(RecalibrationKeywords, total=False):
    """How to read the cohort, and how to fit the model."""

    levels: str | Iterable[str]
    """The levels of a graded label, lowest first, such as none, mild and severe. Scores then give
    the probability of each level. By default the label is yes or no."""
    covariates: str | Iterable[str]
    """Columns to use as covariates, such as age and sex."""
    log_covariates: str | Iterable[str]
    """Covariates to transform to log(1 + value), such as the number of visits."""
    text_covariates: str | Iterable[str]
    """Covariates to treat as categories, even if their values are numbers."""
    anchors: str | Iterable[str]
    """Codes that you trust to indicate the phenotype, such as its diagnosis code. A pattern such as
    `I50*` is the sum of all codes that start with I50. Write `ICD10CM:I50*` or `DX:428*` to choose
    a vocabulary or a table. More than 50 anchors are added up as one. A lab anchor is written
    `LAB:hba1c:high`, `LAB:hba1c:low` or `LAB:hba1c>=6.5`."""
    restrict: str | Iterable[str]
    """Conditions on covariates that every case must meet, such as `sex=female` or `age>=18`. Other
    patients are left out of training, and get γ = 0."""
    window_days_before: int | None
    """Start counting events this many days before the index date. By default the window has no
    start."""
    window_days_after: int | None
    """Stop counting events this many days after the index date. By default the window has no end,
    or in MEDS ends at the prediction time."""
    count_days: bool
    """Count each code at most once per patient and day."""
    lab_values: bool
    """Use the values of lab results. Without it, the model only counts the tests."""
    min_patients: int | None
    """Leave out codes that fewer than this many patients have. Anchors are always counted. The
    default is 5, except in a cohort of fewer than 50 patients."""
    drop_unmapped: bool
    """Leave out codes that the code map does not list."""
    case_sensitive_codes: bool
    """Keep codes separate even if they differ only in letter case, in spaces, or in the dot or
    padding of an ICD code."""
    dataset_id: str | None
    """The id of a cohort stored in the service, to use instead of a file."""
    round_id: str | None
    """The id of a review round. Its cohort and its answers are used for training."""
    promote: bool
    """Point the `production` alias at the new version when training ends."""
    method: Literal["guarded", "paper"]
    """The fitting method. `guarded` uses cross-validation to decide how many
    expectation-maximisation (EM) steps to keep. `paper` is the method as published."""
    rank: int | None
    """The number of latent dimensions, which is the length of a patient's embedding. By default it
    is chosen automatically."""
    max_em_steps: int
    """The maximum number of expectation-maximisation (EM) steps."""
    seed: int
    """The random seed, which makes the result reproducible."""
    covariance: Literal["full", "diagonal"] | None
    """The form of each patient's posterior covariance matrix. The default is `full` for `guarded`
    and `diagonal` for `paper`."""
    k_m: float | None
    """The paper's bound K_M on the shifts in a patient's log rates. By default there is no
    bound."""
    k_b: float | None
    """The paper's bound K_B on the coefficients. By default there is no bound."""
    cross_validate: bool
    """Measure performance by cross-validation. Without it, `guarded` takes no EM steps."""


class TrainingKeywords(_FitKeywords, total=False):
    """How to read the cohort, and how to fit the model."""

    model: str
    """The name of the model."""


class SamplingKeywords(_FitKeywords, total=False):
    """How many charts to draw. The options of training are also accepted."""

    count: int
    """The number of charts to draw for review."""
