"""Generate the TypedDicts that let a type checker check the library's keyword arguments."""

import dataclasses
import json
import subprocess
import sys
import textwrap
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from score_ehr import options
from score_ehr.io.cohort_files import CohortFiles

_HEADER = '''\
"""The keyword arguments of the public functions, for type checkers and editors.

Generated from score_ehr/options.py by `make generate`. Do not edit.
"""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Literal, TypedDict

from score_ehr.library.dataframes import Data
'''

# The name of each TypedDict, its pydantic model, and the fields that it omits.
# `sample` has a parameter `model` of its own, which takes a trained model instead of a name.
_TYPED_DICTS: list[tuple[str, type[BaseModel], set[str]]] = [
    ("FileKeywords", options.FileOptions, set()),
    ("EvaluationKeywords", options.EvaluationOptions, set()),
    ("ThresholdKeywords", options.ThresholdOptions, set()),
    ("RecalibrationKeywords", options.RecalibrationOptions, set()),
    ("_FitKeywords", options.TrainingConfig, {"model"}),
    ("TrainingKeywords", options.TrainingConfig, set()),
    ("SamplingKeywords", options.SamplingConfig, {"model"}),
]


def keywords_module() -> str:
    blocks = [_HEADER, _table_keywords()]
    defined: dict[str, set[str]] = {}
    for class_name, schema, omitted in _TYPED_DICTS:
        names = schema.model_fields.keys() - omitted
        bases = _bases(names, defined)
        inherited = {name for base in bases for name in defined[base]}
        lines = [f"class {class_name}({', '.join(bases) or 'TypedDict'}, total=False):"]
        lines.append(_docstring(schema.__doc__))
        for name, field in schema.model_fields.items():
            if name in names - inherited:
                lines.append(f"    {name}: {_type_source(field.annotation)}")
                lines.append(_docstring(field.description))
        blocks.append("\n".join(lines))
        defined[class_name] = names
    return _format_with_ruff("\n\n".join(blocks))


def _table_keywords() -> str:
    roles = [field.name for field in dataclasses.fields(CohortFiles) if field.name != "cohort"]
    return "\n".join(
        [
            "class TableKeywords(TypedDict, total=False):",
            _docstring("The tables that may accompany a cohort. `train` describes each."),
            *(f"    {role}: Data | None" for role in roles),
        ]
    )


def _bases(names: set[str], defined: dict[str, set[str]]) -> list[str]:
    """Choose earlier TypedDicts to inherit from, largest first, so that no key is written twice."""
    bases, remaining = [], set(names)
    for base, keys in sorted(defined.items(), key=lambda item: -len(item[1])):
        if keys <= remaining:
            bases.append(base)
            remaining -= keys
    return bases


def _type_source(annotation: Any) -> str:
    """Return the source text of the type that a caller may pass for a field."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _type_source(arguments[0])
    if origin in (Union, UnionType):
        return " | ".join(map(_type_source, arguments))
    if origin is Literal:
        return f"Literal[{', '.join(map(json.dumps, arguments))}]"
    if origin is list:  # pydantic accepts any iterable, and the library also accepts one item
        item = _type_source(arguments[0])
        return f"{item} | Iterable[{item}]"
    if origin is dict:  # the library also accepts the path of a TOML file
        return "str | PathLike[str] | Mapping[str, Mapping[str, object]]"
    if annotation is NoneType:
        return "None"
    if annotation in (str, int, float, bool):
        return annotation.__name__
    raise TypeError(f"Add a rule to {__name__} for options of the type {annotation}.")


def _docstring(text: str | None) -> str:
    indent = " " * 4
    return textwrap.fill(
        f'"""{text}"""',
        100,
        initial_indent=indent,
        subsequent_indent=indent,
        break_on_hyphens=False,
    )


def _format_with_ruff(source: str) -> str:
    return subprocess.check_output(
        [sys.executable, "-m", "ruff", "format", "-"],
        input=source,
        encoding="utf-8",
        cwd=Path(__file__).parent,  # ruff finds the project's settings from here
    )
