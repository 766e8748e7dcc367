"""What reading gives, and the state that the readers of one cohort share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from typing_extensions import TypedDict

from model_core.diagnostics import Diagnostic, WarningType
from score_ehr.counting_rules import CountingRules
from score_ehr.io.accounting import Account
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.options import CohortOptions


class FileDescription(TypedDict):
    role: str
    format: str
    encoding: str | None
    delimiter: str | None
    header_row: int | None


@dataclass
class ReadContext:
    """One reading of a set of files: how to do it, and what was noticed on the way."""

    options: CohortOptions = field(default_factory=CohortOptions)
    limits: ReadLimits = field(default_factory=ReadLimits)
    labels: Literal["required", "optional", "unread"] = "optional"
    # When evaluating: the training's subgroups, which this file need not have.
    optional_columns: Sequence[str] = ()
    # When scoring: what the training file called a column, by option, in case this one does too.
    trained_columns: Mapping[str, str] = field(default_factory=dict)
    # When scoring, a wide table's columns that the model has no use for are only tallied.
    is_known: Callable[[str], bool] | None = None
    trained: CountingRules | None = None
    known_vocabularies: frozenset[str] = frozenset()
    meanings: Callable[[str], Sequence[str]] | None = None
    progress: Callable[[float], None] = lambda fraction: None
    code_map: Mapping[str, Sequence[str]] = field(default_factory=dict)
    counting: CountingRules = field(default_factory=CountingRules)
    code_names: dict[str, str] = field(default_factory=dict)
    account: Account = field(default_factory=Account)
    warnings: list[Diagnostic] = field(default_factory=list)
    files: dict[str, FileDescription] = field(default_factory=dict)

    def column_names(self, option: str, usual: Sequence[str] = ()) -> tuple[list[str], bool]:
        """The names to look for, in order, and whether the caller insists on the first."""
        stated = getattr(self.options, option)
        if stated != CohortOptions.model_fields[option].default:
            return [stated], True
        return [name for name in (self.trained_columns.get(option), stated, *usual) if name], False

    @property
    def needs_labels(self) -> bool:
        """A label column that the caller has named must be there."""
        return self.labels == "required" or (
            self.labels == "optional" and self.column_names("label")[1]
        )

    @property
    def is_training(self) -> bool:
        return self.is_known is None

    def warn(self, kind: WarningType, message: str) -> None:
        if (warning := kind(message)) not in self.warnings:
            self.warnings.append(warning)
