"""The training form, generated from the fields of `TrainingConfig`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError

from app.console.formatting import field_label, sentence
from app.console.tables_form import corrected_sources
from app.web.http_errors import Problem, validated
from score_ehr.io.option_errors import first_cause
from score_ehr.io.option_files import is_read_from_file
from score_ehr.options import (
    MODEL_NAME_PATTERN,
    SERVICE_OPTIONS,
    CohortOptions,
    EvaluationOptions,
    FileOptions,
    ThresholdOptions,
    TrainingConfig,
)
from score_ehr.table_mapping import FROM_REMOTE_CALLER, TableMapping
from score_ehr.workflows.sources_file import format_corrections

# An option is shown under the heading of the first of these classes that has it.
_GROUPS: dict[type[BaseModel], str] = {
    FileOptions: "Reading the files",
    EvaluationOptions: "Prevalence and subgroups",
    CohortOptions: "Codes and covariates",
    ThresholdOptions: "Threshold",
}
_LAST_GROUP = "Fitting the model"


@dataclass(frozen=True)
class FormOption:
    name: str
    hint: str
    is_list: bool
    is_switch: bool
    is_toml: bool
    choices: list[str]


def form_options() -> list[FormOption]:
    """Describe each option that the form offers.

    The service options are left out: the cohort comes from the page's URL, and promotion is a
    separate step that follows reading the model card.
    """
    return [
        FormOption(
            name=name,
            hint=re.sub(r"`(.+?)`", r"“\1”", field.description or ""),
            is_list=_is_list(field.annotation),
            is_switch=field.annotation is bool,
            is_toml=is_read_from_file(field),
            choices=_choices(field.annotation),
        )
        for name, field in TrainingConfig.model_fields.items()
        if name not in SERVICE_OPTIONS
    ]


def option_groups() -> dict[str, list[FormOption]]:
    """Return the form's options by heading."""
    groups: dict[str, list[FormOption]] = {name: [] for name in (*_GROUPS.values(), _LAST_GROUP)}
    for option in form_options():
        headings = (name for schema, name in _GROUPS.items() if option.name in schema.model_fields)
        groups[next(headings, _LAST_GROUP)].append(option)
    return groups


def config_to_form(config: TrainingConfig) -> dict[str, str]:
    """Return the text of each form field."""
    fields = {}
    for name, value in config:
        if isinstance(value, list):
            # White space is ignored when names are matched, so a line break can become a space.
            fields[name] = "\n".join(" ".join(str(item).splitlines()) for item in value)
        elif isinstance(value, dict):
            fields[name] = format_corrections(value)
        else:
            fields[name] = "" if value is None or value is False else str(value)
    return fields


def config_from_form(fields: Mapping[str, str], dataset_id: str) -> TrainingConfig:
    """Validate a submitted form. An error names the field by its label."""
    model = fields.get("model", "").strip()
    if not re.fullmatch(MODEL_NAME_PATTERN, model):
        detail = (
            f"The model cannot be named {model[:80]!r}. A name can have up to 64 letters, digits, "
            "dots, hyphens and underscores, and must start with a letter or digit."
        )
        raise Problem(422, detail, field="config.model")
    values: dict[str, Any] = {"dataset_id": dataset_id}
    for option in form_options():
        text = fields.get(option.name, "").strip()
        if option.is_switch:
            values[option.name] = bool(text)
        elif text and option.is_list:
            values[option.name] = [line.strip() for line in text.splitlines() if line.strip()]
        elif text:
            values[option.name] = text
    stated = _parse_sources(values.pop("sources", None))
    if sources := _parse_sources(corrected_sources(fields, stated)):
        values["sources"] = sources
    try:
        return validated(TrainingConfig, values, within="config")
    except Problem as problem:
        detail = re.sub(r"config\.?(\w*)\S*:", _replace_with_label, problem.detail)
        raise Problem(422, sentence(detail), field=problem.field) from None


def _parse_sources(value: object) -> dict[str, TableMapping]:
    try:
        return (
            FileOptions.model_validate({"sources": value}, context=FROM_REMOTE_CALLER).sources or {}
        )
    except ValidationError as error:
        detail = f"{field_label('sources')}: {first_cause(error)}"
        raise Problem(422, sentence(detail), field="config.sources") from None


def _replace_with_label(field: re.Match[str]) -> str:
    return f"{field_label(field[1] or 'settings')}:"


def _is_list(annotation: Any) -> bool:
    if get_origin(annotation) in (Union, UnionType):
        return any(map(_is_list, get_args(annotation)))
    return get_origin(annotation) is list


def _choices(annotation: Any) -> list[str]:
    """Return a Literal's values. If the Literal is optional, a blank choice comes first."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    choices = [choice for member in get_args(annotation) for choice in _choices(member)]
    return ["", *choices] if choices else []
