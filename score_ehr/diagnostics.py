"""The warnings that score-ehr can give."""

from typing_extensions import TypedDict


class Diagnostic(TypedDict):
    """A warning. It may end up in a model's report, so it never holds an id or a cell."""

    code: str
    message: str
