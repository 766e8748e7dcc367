"""The settings for reading one set of files, and the log of what the readers found."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from typing_extensions import TypedDict

from model_core.diagnostics import Diagnostic, WarningType
from score_ehr.counting_rules import CURRENT_VERSION, CountingRules
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.io.input_usage import Account
from score_ehr.options import CohortOptions


class FileDescription(TypedDict):
    role: str
    format: str
    encoding: str | None
    delimiter: str | None
    header_row: int | None


class TableDescription(TypedDict):
    """How a table of the cohort was understood."""

    name: str
    columns: list[str]
    mapping: dict[str, Any]  # in the form that the `sources` option takes
    questions: dict[str, list[str]]  # for each undecided field, the columns that it could be


@dataclass(frozen=True)
class ReadLog:
    """Readers add to the log, and never base a decision on it."""

    account: Account = field(default_factory=Account)
    warnings: list[Diagnostic] = field(default_factory=list)
    files: dict[str, FileDescription] = field(default_factory=dict)  # by role
    tables: dict[str, TableDescription] = field(default_factory=dict)  # by name


@dataclass(frozen=True)
class TrainedInputs:
    """What a trained model expects, so that a new cohort can be counted in the same way."""

    counting: CountingRules
    is_known: Callable[[str], bool]
    vocabularies: frozenset[str]
    # The model's codes that a code of the cohort is counted in.
    model_codes: Callable[[str], Sequence[str]] = lambda code: ()
    # The names of the training file's columns, by option. The new file may use them too.
    column_names: Mapping[str, str] = field(default_factory=dict)
    uses_values: bool = False
    has_values: Callable[[str], bool] = lambda code: False  # whether it uses this code's values


@dataclass(frozen=True)
class ReadContext:
    """How to read a set of files. `trained` is None when the files are read for training."""

    options: CohortOptions = field(default_factory=CohortOptions)
    limits: ReadLimits = field(default_factory=ReadLimits)
    labels: Literal["required", "optional", "unread"] = "optional"
    optional_columns: Sequence[str] = ()  # covariates and subgroups that a file may lack
    # The label columns of a panel, each with the options that say what its answers mean. They are
    # kept as text, and the option `label` is not read.
    label_columns: Mapping[str, Mapping[str, list[str]]] = field(default_factory=dict)
    trained: TrainedInputs | None = None
    code_map: Mapping[str, Sequence[str]] = field(default_factory=dict)
    progress: Callable[[float], None] = lambda fraction: None
    log: ReadLog = field(default_factory=ReadLog)

    def column_names(self, option: str, usual_names: Sequence[str] = ()) -> tuple[list[str], bool]:
        """Return the column names to try, in order, and whether the caller named the column."""
        name = getattr(self.options, option)
        if name != CohortOptions.model_fields[option].default:
            return [name], True
        training_name = self.trained and self.trained.column_names.get(option)
        return [candidate for candidate in (training_name, name, *usual_names) if candidate], False

    @property
    def needs_labels(self) -> bool:
        """A label column must exist if labels are required, or if the caller named it."""
        return self.labels == "required" or (
            self.labels == "optional" and self.column_names("label")[1]
        )

    @property
    def is_training(self) -> bool:
        return self.trained is None

    @property
    def reads_values(self) -> bool:
        """Whether the values of lab results are needed."""
        return self.options.lab_values if self.trained is None else self.trained.uses_values

    @property
    def counting_version(self) -> int:
        """The version of the counting rules to apply: the trained model's, or the current one."""
        return CURRENT_VERSION if self.trained is None else self.trained.counting.version

    @property
    def account(self) -> Account:
        return self.log.account

    @property
    def warnings(self) -> list[Diagnostic]:
        return list(self.log.warnings)

    def warn(self, kind: WarningType, message: str) -> None:
        if (warning := kind(message)) not in self.log.warnings:
            self.log.warnings.append(warning)
