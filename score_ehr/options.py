"""The options for reading a cohort, training a model and drawing charts.

Each option is declared once, as a field here. The command-line flags, the console's forms and the
HTTP schema are built from the fields, so this module must be quick to import. A field's `title` is
its label in the console, and is needed only if its name would make a poor label. After a change,
run `make generate` to update the typed keywords and the manual.
"""

from collections.abc import Callable, Set
from numbers import Real
from pathlib import Path
from pkgutil import iter_modules
from typing import TYPE_CHECKING, Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    WrapValidator,
    field_validator,
    model_validator,
)

from score_ehr.spelling import fold_answer, fold_column
from score_ehr.table_mapping import Sources

MODEL_NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"
MAX_RANK = 100
# The training options that only the service uses.
SERVICE_OPTIONS = ("dataset_id", "round_id", "promote")
Name = Annotated[str, Field(min_length=1, max_length=1000, pattern=r"^[^\x00]*$")]
Share = Annotated[float, Field(gt=0, lt=1)]
Days = Annotated[int, Field(ge=0, le=50_000)]

if TYPE_CHECKING:
    Layout = str
else:  # each module of score_ehr.sources is a layout, and listing them does not import them
    Layout = Literal[*(each.name for each in iter_modules([Path(__file__).parent / "sources"]))]


def _check_time_zone(name: str) -> str:
    try:
        if name in ("localtime", "posixrules", "Factory") or name.startswith(("posix/", "right/")):
            raise ValueError  # these are in the time zone database, but are not places
        ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise ValueError("not a time zone such as America/Chicago or UTC") from None
    return name


TimeZone = Annotated[str, Field(max_length=64), AfterValidator(_check_time_zone)]


def _check_levels(value: object, parse: Callable[[object], list[str]]) -> list[str]:
    if isinstance(value, Set):
        raise ValueError("give a list, because a set has no order")
    names = parse(value)
    folded = [fold_answer(name) for name in names]
    if len(names) == 1:
        raise ValueError("give at least two levels, with the lowest first")
    for position, (name, key) in enumerate(zip(names, folded, strict=True)):
        if key in folded[:position]:
            raise ValueError(f"the level {name!r} is listed twice")
        if key in ("", "unsure", "na", "n/a", "nan", "null") or str(key).startswith("settled"):
            raise ValueError(f"{name!r} already has a meaning as an answer, so cannot be a level")
    return names


LevelName = Annotated[
    str,
    Field(max_length=100, pattern=r"^[^\x00-\x1f]*$"),
    BeforeValidator(lambda name: str(name).strip() if isinstance(name, str | Real) else name),
]


class FileOptions(BaseModel):
    """How to read the files. These options may differ between training and scoring."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    id: Name = Field(
        "patient_id",
        title="Patient id column",
        description="The column that holds the patient ids. If it is not set, the column is "
        "detected.",
    )
    label: Name = Field(
        "label",
        title="Label column",
        description="The column that holds the labels. A blank cell means that the row is "
        "unlabelled.",
    )
    case_values: list[Name] = Field(
        [],
        max_length=50,
        title="Labels that mean a case",
        description="The values of the label column that mean a case, if they are not 1, yes or "
        "similar.",
    )
    control_values: list[Name] = Field(
        [],
        max_length=50,
        title="Labels that mean a control",
        description="The values of the label column that mean a control, if they are not 0, no "
        "or similar.",
    )
    ignore: list[Name] = Field(
        [], title="Columns or codes to ignore", description="Columns or codes to leave out."
    )
    measurements: list[Name] = Field(
        [],
        max_length=5000,
        title="Columns of lab values",
        description="The columns of a wide table that hold lab values instead of counts. `LAB:*` "
        "means all columns whose names start with LAB:.",
    )
    layout: Layout | None = Field(
        None, description="The layout of the cohort. By default it is detected from the files."
    )
    sources: Sources | None = Field(
        None,
        title="Tables and their columns",
        description="How to read each raw table, where that is not detected correctly. `inspect "
        "--write-sources` writes a TOML file to start from.",
    )
    code_column: Name | None = Field(
        None,
        description="The column of a long table that holds the codes. Several columns can be "
        "given as `dx1,dx2` or `dx*`.",
    )
    count_column: Name | None = Field(
        None,
        description="The column of a long table that holds the counts.",
    )
    date_column: Name | None = Field(
        None, description="The column of a long table that holds the event dates."
    )
    index_date: Name | None = Field(
        None,
        title="Index date column",
        description="The column that holds each row's index date. The window is placed around this "
        "date.",
    )
    listed_only: bool = Field(
        False,
        title="Listed patients only",
        description="Leave out patients who have events but are not listed in the patients file.",
    )
    encoding: Name | None = Field(
        None, description="The encoding of text files that are not Unicode, such as cp1250."
    )
    decimal: Literal[".", ","] | None = Field(
        None,
        title="Decimal mark",
        description="The decimal mark. Set it if a number such as 1,234 or 1.234 could be read in "
        "two ways.",
    )
    date_order: Literal["dmy", "mdy"] | None = Field(
        None,
        description="Whether the day (`dmy`) or the month (`mdy`) comes first. Set it if a date "
        "such as 01/02/2024 could be read in two ways.",
    )
    sheet: Name | None = Field(
        None,
        description="The sheet to read, if the cohort is an Excel workbook with several sheets.",
    )
    time_zone: TimeZone | None = Field(
        None,
        description="The hospital's time zone, such as America/Chicago. Times with a UTC offset "
        "are converted to it. It is saved with the model.",
    )

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                "a".encode(name)
        except (LookupError, UnicodeError):
            raise ValueError("not a known text encoding") from None
        return name


class EvaluationOptions(FileOptions):
    """How to read the files, and how to measure a model's performance on them."""

    prevalence: Share | None = Field(
        None,
        title="Known prevalence",
        description="The proportion of cases in the whole cohort, if it is known. For 5%, give "
        "0.05.",
    )
    subgroups: list[Name] = Field(
        [],
        max_length=10,
        description="Columns, such as sex or site, for which performance is also reported by "
        "group.",
    )


class ThresholdOptions(BaseModel):
    """How to choose the threshold. By default, training chooses the one with the highest F1."""

    threshold: Share | None = Field(
        None,
        title="Probability threshold",
        description="Flag patients whose probability of being a case (γ) is at least this value. "
        "With no threshold or target, training chooses the threshold with the highest F1.",
    )
    target_ppv: Share | None = Field(
        None,
        title="Target PPV",
        description="Choose the threshold that gives this positive predictive value (PPV), such as "
        "0.9.",
    )
    target_sensitivity: Share | None = Field(
        None, description="Choose the threshold that gives this sensitivity, such as 0.8."
    )
    target_specificity: Share | None = Field(
        None,
        description="Choose the threshold that gives this specificity, such as 0.95. It is used "
        "only if no threshold or other target is given.",
    )

    @model_validator(mode="after")
    def _check_single_target(self) -> Self:
        targets = self.threshold, self.target_ppv, self.target_sensitivity
        if sum(target is not None for target in targets) > 1:
            raise ValueError("give only one of threshold, target_ppv and target_sensitivity")
        return self


class RecalibrationOptions(ThresholdOptions, EvaluationOptions):
    """How to read new charts, and the prevalence or threshold for the recalibrated model."""


class CohortOptions(EvaluationOptions):
    """How to read the files and what to count. Scoring counts in the same way as training."""

    levels: Annotated[list[LevelName], WrapValidator(_check_levels)] = Field(
        [],
        max_length=20,
        title="Levels of a graded label",
        description="The levels of a graded label, lowest first, such as none, mild and severe. "
        "Scores then give the probability of each level. By default the label is yes or no.",
    )
    covariates: list[Name] = Field(
        [], max_length=100, description="Columns to use as covariates, such as age and sex."
    )
    log_covariates: list[Name] = Field(
        [],
        max_length=100,
        title="Covariates on a log scale",
        description="Covariates to transform to log(1 + value), such as the number of visits.",
    )
    text_covariates: list[Name] = Field(
        [],
        max_length=100,
        title="Categorical covariates",
        description="Covariates to treat as categories, even if their values are numbers.",
    )
    anchors: list[Name] = Field(
        [],
        max_length=5000,
        title="Anchor codes",
        description="Codes that you trust to indicate the phenotype, such as its diagnosis code. A "
        "pattern such as `I50*` is the sum of all codes that start with I50. Write "
        "`ICD10CM:I50*` or `DX:428*` to choose a vocabulary or a table. More than 50 anchors "
        "are added up as one. A lab anchor is written `LAB:hba1c:high`, `LAB:hba1c:low` or "
        "`LAB:hba1c>=6.5`.",
    )
    restrict: list[Name] = Field(
        [],
        max_length=10,
        title="Only patients who meet",
        description="Conditions on covariates that every case must meet, such as `sex=female` or "
        "`age>=18`. Other patients are left out of training, and get γ = 0.",
    )
    window_days_before: Days | None = Field(
        None,
        title="Days before the index date",
        description="Start counting events this many days before the index date. By default the "
        "window has no start.",
    )
    window_days_after: Days | None = Field(
        None,
        title="Days after the index date",
        description="Stop counting events this many days after the index date. By default the "
        "window has no end, or in MEDS ends at the prediction time.",
    )
    count_days: bool = Field(
        False,
        title="Count a code once per day",
        description="Count each code at most once per patient and day.",
    )
    lab_values: bool = Field(
        True,
        title="Use lab values",
        description="Use the values of lab results. Without it, the model only counts the tests.",
    )
    min_patients: int | None = Field(
        None,
        ge=1,
        title="Minimum patients per code",
        description="Leave out codes that fewer than this many patients have. Anchors are always "
        "counted. The default is 5, except in a cohort of fewer than 50 patients.",
    )
    drop_unmapped: bool = Field(
        False,
        title="Drop unmapped codes",
        description="Leave out codes that the code map does not list.",
    )
    case_sensitive_codes: bool = Field(
        False,
        title="Case-sensitive codes",
        description="Keep codes separate even if they differ only in letter case, in spaces, or in "
        "the dot or padding of an ICD code.",
    )

    @property
    def covariate_names(self) -> list[str]:
        """All covariates, including those named only as log or text covariates."""
        return _unique_columns(*self.covariates, *self.log_covariates, *self.text_covariates)

    @property
    def describing_columns(self) -> list[str]:
        """The covariate and subgroup columns, which describe a patient and are not codes."""
        return _unique_columns(*self.covariate_names, *self.subgroups)

    @property
    def windowed(self) -> bool:
        return self.window_days_before is not None or self.window_days_after is not None

    @model_validator(mode="after")
    def _check_column_roles(self) -> Self:
        reserved = {fold_column(name) for name in (self.id, self.label, *self.ignore)}
        clashes = [name for name in self.covariate_names if fold_column(name) in reserved]
        if clashes:
            raise ValueError(f"the covariate {clashes[0]!r} is also the id, the label or ignored")
        if fold_column(self.id) == fold_column(self.label):
            raise ValueError("the id and the label cannot be the same column")
        return self


def _unique_columns(*columns: str) -> list[str]:
    names: dict[str, str] = {}
    for name in columns:
        names.setdefault(fold_column(name), name)
    return list(names.values())


class TrainingConfig(ThresholdOptions, CohortOptions):
    """How to read the cohort, and how to fit the model."""

    model: str = Field(
        "phenotype",
        pattern=MODEL_NAME_PATTERN,
        title="Model name",
        description="The name of the model.",
    )
    dataset_id: str | None = Field(
        None,
        pattern=r"^[\w-]{1,64}$",
        title="Stored cohort",
        description="The id of a cohort stored in the service, to use instead of a file.",
    )
    round_id: str | None = Field(
        None,
        pattern=r"^[\w-]{1,64}$",
        description="The id of a review round. Its cohort and its answers are used for training.",
    )
    promote: bool = Field(
        False, description="Point the `production` alias at the new version when training ends."
    )
    method: Literal["guarded", "paper"] = Field(
        "guarded",
        description="The fitting method. `guarded` uses cross-validation to decide how many "
        "expectation-maximisation (EM) steps to keep. `paper` is the method as published.",
    )
    rank: int | None = Field(
        None,
        ge=1,
        le=MAX_RANK,
        description="The number of latent dimensions, which is the length of a patient's "
        "embedding. By default it is chosen automatically.",
    )
    max_em_steps: int = Field(
        20,
        ge=0,
        le=1000,
        title="Maximum EM steps",
        description="The maximum number of expectation-maximisation (EM) steps.",
    )
    seed: int = Field(
        0, ge=0, lt=2**32, description="The random seed, which makes the result reproducible."
    )
    covariance: Literal["full", "diagonal"] | None = Field(
        None,
        description="The form of each patient's posterior covariance matrix. The default is `full` "
        "for `guarded` and `diagonal` for `paper`.",
    )
    k_m: float | None = Field(
        None,
        gt=0,
        le=1e9,
        title="Bound on log-rate shifts",
        description="The paper's bound K_M on the shifts in a patient's log rates. By default "
        "there is no bound.",
    )
    k_b: float | None = Field(
        None,
        gt=0,
        le=1e9,
        title="Bound on coefficients",
        description="The paper's bound K_B on the coefficients. By default there is no bound.",
    )
    cross_validate: bool = Field(
        True,
        title="Cross-validate",
        description="Measure performance by cross-validation. Without it, `guarded` takes no EM "
        "steps.",
    )


class SamplingConfig(TrainingConfig):
    """How many charts to draw. The options of training are also accepted."""

    count: int = Field(
        100, ge=1, le=100_000, description="The number of charts to draw for review."
    )
