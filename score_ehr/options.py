"""What a caller decides about reading a cohort and training on it.

Light to import, because the command line builds its flags from these fields.
"""

from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator, model_validator

from score_ehr.spelling import fold_column

MODEL_NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"
MAX_RANK = 100
# The fields of a training's config that mean something only to a service.
SERVICE_OPTIONS = ("dataset_id", "round_id", "promote")
Name = Annotated[str, Field(min_length=1, max_length=1000, pattern=r"^[^\x00]*$")]
Share = Annotated[float, Field(gt=0, lt=1)]
Days = Annotated[int, Field(ge=0, le=50_000)]


def _known_zone(name: str) -> str:
    try:
        if name in ("localtime", "posixrules", "Factory") or name.startswith(("posix/", "right/")):
            raise ValueError  # files among the zones that name no place
        ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise ValueError("not a time zone such as America/Chicago or UTC") from None
    return name


TimeZone = Annotated[str, Field(max_length=64), AfterValidator(_known_zone)]


class FileOptions(BaseModel):
    """How one file is laid out. These may differ between a training file and a scoring file."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    id: Name = Field("patient_id", description="The column of patient ids.")
    label: Name = Field("label", description="The column of labels; a blank is unlabelled.")
    ignore: list[Name] = Field([], description="Columns or codes to leave out.")
    layout: Literal["wide", "long", "omop", "meds", "fhir"] | None = Field(
        None, description="The cohort's layout, if it should not be worked out from the file."
    )
    code_column: Name | None = Field(None, description="A long table's column of codes.")
    count_column: Name | None = Field(None, description="A long table's column of counts.")
    date_column: Name | None = Field(None, description="A long table's column of event dates.")
    index_date: Name | None = Field(None, description="The column of each row's index date.")
    listed_only: bool = Field(
        False, description="Leave out patients who have events but no row in the patients file."
    )
    encoding: Name | None = Field(
        None, description="The encoding of text files that are not Unicode, such as cp1250."
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="The decimal mark, for files in which 1,234 or 1.234 is ambiguous."
    )
    date_order: Literal["dmy", "mdy"] | None = Field(
        None, description="Day or month first, for files in which 01/02/2024 is ambiguous."
    )
    sheet: Name | None = Field(None, description="The sheet of the cohort's workbook.")
    time_zone: TimeZone | None = Field(
        None,
        description="The hospital's time zone, such as America/Chicago, for times given in "
        "another. It stays with a model.",
    )

    @field_validator("encoding")
    @classmethod
    def _is_a_text_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                "a".encode(name)
        except (LookupError, UnicodeError):
            raise ValueError("not a known text encoding") from None
        return name


class EvaluationOptions(FileOptions):
    """Also what is known of the cohort, and which parts of it get figures of their own."""

    prevalence: Share | None = Field(
        None, description="The share of cases in the whole cohort, if it is known: 0.05 for 5%."
    )
    subgroups: list[Name] = Field(
        [], max_length=10, description="Columns, such as sex or site, to give figures by."
    )


class ThresholdOptions(BaseModel):
    """Ways to set the threshold. With none of them, training sets it for the highest F1."""

    threshold: Share | None = Field(None, description="Flag patients from this probability up.")
    target_ppv: Share | None = Field(None, description="Set the threshold for this PPV.")
    target_sensitivity: Share | None = Field(
        None, description="Set the threshold for this sensitivity."
    )
    target_specificity: Share | None = Field(
        None, description="Set the threshold for this specificity, if it has no other target."
    )

    @model_validator(mode="after")
    def _has_one_aim(self) -> Self:
        aims = self.threshold, self.target_ppv, self.target_sensitivity
        if sum(aim is not None for aim in aims) > 1:
            raise ValueError("give only one of threshold, target_ppv and target_sensitivity")
        return self


class RecalibrationOptions(ThresholdOptions, EvaluationOptions):
    """What a new version is to go by, beside any new charts."""


class CohortOptions(EvaluationOptions):
    """Also what is counted and how. These stay with a model, so that scoring counts alike."""

    covariates: list[Name] = Field([], max_length=100, description="Columns used as covariates.")
    log_covariates: list[Name] = Field(
        [], max_length=100, description="Covariates used as log(1 + value)."
    )
    text_covariates: list[Name] = Field(
        [], max_length=100, description="Covariates that are categories even if they look numeric."
    )
    anchors: list[Name] = Field(
        [],
        max_length=50,
        description="Codes known to mark the phenotype; I50* is the sum of all that start with "
        "I50.",
    )
    window_days_before: Days | None = Field(
        None, description="Count events from this many days before the index date."
    )
    window_days_after: Days | None = Field(
        None, description="Count events up to this many days after the index date."
    )
    count_days: bool = Field(False, description="Count a code at most once a day.")
    min_patients: int | None = Field(
        None, ge=1, description="Drop codes that fewer patients have; 5 if left out."
    )
    drop_unmapped: bool = Field(False, description="Drop codes that the code map does not list.")
    case_sensitive_codes: bool = Field(
        False,
        description="Keep apart codes that differ only in case, spaces or an ICD code's dot.",
    )

    @property
    def covariate_names(self) -> list[str]:
        """Naming a column as a log or text covariate makes it a covariate."""
        return _distinct(*self.covariates, *self.log_covariates, *self.text_covariates)

    @property
    def describing_columns(self) -> list[str]:
        return _distinct(*self.covariate_names, *self.subgroups)

    @property
    def windowed(self) -> bool:
        return self.window_days_before is not None or self.window_days_after is not None

    @model_validator(mode="after")
    def _columns_have_one_role(self) -> Self:
        taken = {fold_column(name) for name in (self.id, self.label, *self.ignore)}
        clashes = [name for name in self.covariate_names if fold_column(name) in taken]
        if clashes:
            raise ValueError(f"a covariate cannot be the id, the label or ignored: {clashes[0]!r}")
        if fold_column(self.id) == fold_column(self.label):
            raise ValueError("the id and the label cannot be one column")
        return self


def _distinct(*columns: str) -> list[str]:
    names: dict[str, str] = {}
    for name in columns:
        names.setdefault(fold_column(name), name)
    return list(names.values())


class TrainingConfig(ThresholdOptions, CohortOptions):
    """How to read the cohort, and how to fit the model."""

    model: str = Field("phenotype", pattern=MODEL_NAME_PATTERN, description="The model's name.")
    dataset_id: str | None = Field(
        None, pattern=r"^[\w-]{1,64}$", description="A stored cohort to use instead of a file."
    )
    round_id: str | None = Field(
        None,
        pattern=r"^[\w-]{1,64}$",
        description="A review round, whose cohort and answers to use.",
    )
    promote: bool = Field(False, description="Point `production` at the new version.")
    method: Literal["guarded", "paper"] = Field(
        "guarded", description="`guarded` checks EM by cross-validation; `paper` is as published."
    )
    rank: int | None = Field(
        None, ge=1, le=MAX_RANK, description="The number of latent dimensions; chosen if left out."
    )
    max_em_steps: int = Field(20, ge=0, le=1000, description="The most EM steps to run.")
    seed: int = Field(0, ge=0, lt=2**32, description="Seeds whatever is drawn at random.")
    covariance: Literal["full", "diagonal"] | None = Field(
        None, description="The shape of each patient's posterior; the method's own if left out."
    )
    k_m: float | None = Field(
        None, gt=0, le=1e9, description="The paper's bound K_M on a patient's log-rate shifts."
    )
    k_b: float | None = Field(
        None, gt=0, le=1e9, description="The paper's bound K_B on the coefficients."
    )
    cross_validate: bool = Field(
        True, description="Measure the model out of fold. Without it, `guarded` takes no EM step."
    )


class SamplingConfig(TrainingConfig):
    """How to read the cohort, and how many charts to draw. A training's config will do."""

    count: int = Field(100, ge=1, le=100_000, description="How many charts to draw.")
