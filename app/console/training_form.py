"""The training form: a config as the text of its fields, and back."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args, get_origin

from app.console.formatting import sentence, setting
from app.web.problems import Problem, validated
from score_ehr.options import MODEL_NAME_PATTERN, CohortOptions, TrainingConfig

_FIELDS = TrainingConfig.model_fields
_LISTS = [name for name, field in _FIELDS.items() if get_origin(field.annotation) is list]
_SWITCHES = [name for name, field in _FIELDS.items() if field.annotation is bool]
# Going live is a step of its own, taken after the card has been read.
_NOT_ASKED = ("dataset_id", "round_id", "promote")
_ASKED_FIRST = ("model", "id", "label", *_LISTS)


@dataclass(frozen=True)
class Setting:
    name: str
    hint: str
    is_switch: bool
    choices: list[str]


def further_settings() -> dict[str, list[Setting]]:
    """Every other field of the config, so that a new one needs no change here."""
    reading: list[Setting] = []
    fitting: list[Setting] = []
    for name, field in _FIELDS.items():
        if name not in (*_NOT_ASKED, *_ASKED_FIRST):
            hint = (field.description or "").replace("`", "")
            entry = Setting(name, hint, name in _SWITCHES, _choices(field.annotation))
            is_reading = name in CohortOptions.model_fields and name != "prevalence"
            (reading if is_reading else fitting).append(entry)
    return {"How the files are read": reading, "How the model is fitted": fitting}


def to_fields(config: TrainingConfig) -> dict[str, str]:
    fields = {}
    for name, value in config:
        if name in _LISTS:
            # Names match whatever their spaces, so a line break inside one can be a space.
            fields[name] = "\n".join(" ".join(item.splitlines()) for item in value)
        else:
            fields[name] = "" if value is None or value is False else str(value)
    return fields


def from_fields(fields: Mapping[str, str], dataset_id: str) -> TrainingConfig:
    model = fields.get("model", "").strip()
    if not re.fullmatch(MODEL_NAME_PATTERN, model):
        detail = (
            f"The model cannot be named {model[:80]!r}. A name has up to 64 letters, digits, dots, "
            "hyphens and underscores, and starts with a letter or digit."
        )
        raise Problem(422, detail, field="config.model")
    values: dict[str, Any] = {"model": model}
    for name in _FIELDS.keys() - {"model", *_NOT_ASKED}:
        text = fields.get(name, "").strip()
        if name in _LISTS:
            values[name] = [line.strip() for line in text.splitlines() if line.strip()]
        elif name in _SWITCHES:
            values[name] = bool(text)
        elif text:
            values[name] = text
    try:
        return validated(TrainingConfig, values | {"dataset_id": dataset_id}, within="config")
    except Problem as problem:
        labelled = re.sub(r"config\.?(\w*)\S*:", _by_label, problem.detail)
        raise Problem(422, sentence(labelled), field=problem.field) from None


def _by_label(field: re.Match[str]) -> str:
    return f"{setting(field[1] or 'settings')}:"


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    options = [choice for kind in get_args(annotation) for choice in _choices(kind)]
    return options and ["", *options]
