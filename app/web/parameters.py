"""Types for request parameters: model names, versions, aliases and paging."""

import re
from typing import Annotated, Any

from fastapi import Path, Query
from pydantic import Field, PlainValidator, WithJsonSchema

from score_ehr.options import MODEL_NAME_PATTERN

EXAMPLE_MODEL = "heart-failure"
# An alias starts with a letter, so it cannot be mistaken for a version number.
ALIAS_PATTERN = r"^[A-Za-z][A-Za-z0-9._-]{0,63}$"
VERSION_PATTERN = r"^([0-9]{1,18}|[A-Za-z][A-Za-z0-9._-]{0,63})$"
MAX_PAGE = 1000

_is_version = re.compile(VERSION_PATTERN).fullmatch


def _version(value: Any) -> int | str:
    if type(value) not in (int, str) or not _is_version(str(value)):
        raise ValueError("Input should be a version number or an alias")
    return value


VersionChoice = Annotated[
    int | str,
    PlainValidator(_version),
    WithJsonSchema(
        {
            "anyOf": [
                {"type": "integer", "minimum": 1},
                {"type": "string", "pattern": VERSION_PATTERN},
            ]
        }
    ),
    Field(description="A version number or an alias."),
]
ModelName = Annotated[str, Field(pattern=MODEL_NAME_PATTERN)]

NameInPath = Annotated[str, Path(pattern=MODEL_NAME_PATTERN, examples=[EXAMPLE_MODEL])]
VersionInPath = Annotated[
    str,
    Path(
        pattern=VERSION_PATTERN,
        description="A version number or an alias.",
        examples=["production"],
    ),
]
AliasInPath = Annotated[str, Path(pattern=ALIAS_PATTERN, examples=["production"])]
ChartInPath = Annotated[int, Path(ge=1, lt=2**31, examples=[1])]
Limit = Annotated[int, Query(ge=1, le=MAX_PAGE)]
Offset = Annotated[int, Query(ge=0, lt=2**31)]
