"""The `sources` option: the role of each raw table, and the meaning of its columns."""

import tomllib
from collections.abc import Mapping
from itertools import chain, repeat
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_serializer,
    field_validator,
)

# The value of a field that could not be detected, and that the user must fill in.
UNDECIDED = "?"
# The name of a cohort that is a single file.
SINGLE_TABLE = "cohort"
# What replaces a query wherever a mapping is saved or sent.
QUERY_NOT_STORED = "(not stored)"
# The context in which the service validates a request.
FROM_REMOTE_CALLER = "remote caller"
# The fields of a mapping that name the columns of a lab result.
VALUE_FIELDS = ("value", "text_value", "comparator", "unit")

Role = Literal["events", "visits", "patients", "code_names", "ignore"]
_Name = Annotated[str, Field(min_length=1, max_length=1000, pattern=r"^[^\x00]*$")]
_Names = Annotated[list[_Name], Field(max_length=500)]
_Prefix = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.-]{0,64}$")]


class TableMapping(BaseModel):
    """How to read one table. With a `role` it is complete; without, it amends what is detected."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    query: Annotated[str, Field(min_length=1, max_length=100_000, pattern=r"^[^\x00]*$")] | None = (
        Field(
            None,
            repr=False,
            description="The SQL that selects the table's rows, if the cohort is a database. The "
            "service does not accept it.",
        )
    )
    role: Role | None = Field(None, description="What the table's rows are.")
    id: _Name | None = Field(None, description="The column of patient ids.")
    visit: _Name | None = Field(
        None, description="The column of visit ids, which supplies a missing date or patient id."
    )
    code: _Name | _Names | None = Field(
        None, description="The column of codes, or several. `dx*` means dx1, dx2 and so on."
    )
    prefix: _Prefix | list[_Prefix] | None = Field(
        None,
        description="The kind of code, such as DX or RX, for each entry of `code`. It is put "
        "before a code that also occurs with another prefix.",
    )
    separator: Annotated[str, Field(min_length=1, max_length=5)] | None = Field(
        None, description="What separates several codes in one cell, if that is not detected."
    )
    vocabulary: _Name | None = Field(
        None, description="The column that gives each code's vocabulary, such as ICD-9 or ICD-10."
    )
    description: _Name | None = Field(
        None, description="The column that describes each code. It replaces a blank code."
    )
    date: _Name | None = Field(None, description="The column of dates.")
    count: _Name | None = Field(None, description="The column of counts. Without it, a row is 1.")
    value: _Name | None = Field(None, description="The column of lab values.")
    text_value: _Name | None = Field(
        None, description="A column of results as text, which is used where `value` is blank."
    )
    comparator: _Name | None = Field(
        None, description="The column that marks a value as a limit, with < or >, or LT or GT."
    )
    unit: _Name | None = Field(None, description="The column that gives the unit of each value.")
    exclude: dict[_Name, _Names] = Field(
        {}, max_length=20, description="Leave out rows in which a column has one of these values."
    )
    birth_date: _Name | None = Field(None, description="The column of birth dates or years.")
    sex: _Name | None = Field(None, description="The column that gives each patient's sex.")

    @field_validator("query")
    @classmethod
    def _refuse_remote_query(cls, query: str | None, info: ValidationInfo) -> str | None:
        if query is not None and info.context == FROM_REMOTE_CALLER:
            raise ValueError(
                "the service runs no queries. Upload the tables as files, or read the database "
                "from Python or the command line"
            )
        return query

    @field_serializer("query")
    def _hide_query(self, query: str | None) -> str | None:
        """A query may list patients, and a model file must never cause SQL to run."""
        return query and QUERY_NOT_STORED

    @property
    def code_entries(self) -> list[tuple[str, str]]:
        """Each entry of `code` with its prefix, which may be empty."""
        codes = [self.code] if isinstance(self.code, str) else self.code or []
        prefixes = self.prefix if isinstance(self.prefix, list) else [self.prefix or ""]
        return list(
            zip(codes, chain(prefixes, repeat(prefixes[-1] if prefixes else "")), strict=False)
        )

    def amended_by(self, correction: "TableMapping") -> "TableMapping":
        if correction.role is not None:
            return correction
        changes = correction.as_dict()
        if self.role == "ignore" and correction.code:
            changes["role"] = "events"
        return self.model_copy(update=changes)

    def as_dict(self) -> dict[str, Any]:
        """The fields that are set, as the user would write them. This includes the query."""
        query = {"query": self.query} if self.query else {}
        return self.model_dump(exclude_defaults=True, exclude={"query"}) | query


def queries_in(sources: Mapping[str, TableMapping] | None) -> dict[str, str]:
    return {name: mapping.query for name, mapping in (sources or {}).items() if mapping.query}


def _parse_toml(value: object) -> object:
    if not isinstance(value, str):
        return value
    try:
        return tomllib.loads(value.removeprefix("\ufeff"))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"not valid TOML: {error}") from None
    except RecursionError:
        raise ValueError("not valid TOML: it is nested too deeply") from None


Sources = Annotated[dict[_Name, TableMapping], Field(max_length=500), BeforeValidator(_parse_toml)]
