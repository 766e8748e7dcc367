"""Explain to a local caller why an option is not valid."""

from pydantic import ValidationError

from score_ehr.errors import quote
from score_ehr.table_mapping import TableMapping


def first_cause(error: ValidationError) -> str:
    """Return the first error's cause. Within `sources`, it names the table and the field."""
    details = error.errors()[0]
    location, is_unknown = details["loc"], details["type"] == "extra_forbidden"
    cause = details["msg"].removeprefix("Value error, ")
    if location[:1] != ("sources",) or len(location) == 1:
        return "there is no such option" if is_unknown else cause
    table = f"table {quote(location[1])}"
    if details["type"] == "model_type":
        return f"{table}: a table needs a section of its own, with fields such as `role` and `code`"
    if is_unknown:
        cause = f"there is no such field. The fields are {', '.join(TableMapping.model_fields)}"
    return f"{table}, field {quote(location[2])}: {cause}" if location[2:] else f"{table}: {cause}"
