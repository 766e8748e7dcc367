"""Generate the manual's list of options from their declarations."""

from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from score_ehr import options
from tools.generate import markdown

_INTRODUCTION = """\
An option has the same name in Python, on the command line and in the `config` of an HTTP request.
In a flag, hyphens replace the underscores.

| Where | Example |
|---|---|
| [Python](python.md) | `train(cohort, log_covariates=["age", "visits"], count_days=True)` |
| Flags | `score-ehr fit cohort.csv --log-covariates age,visits --count-days --out hf.model` |
| [HTTP](api.md) | `{"log_covariates": ["age", "visits"], "count_days": true}` |

To turn off an option that is on by default, put `no-` before its flag, as in `--no-cross-validate`.

The column "Applies to" names the steps that use an option:

- **train**: `train` and `inspect`. On the command line, `train` is called `fit`.
- **sample**: `sample`, and `sample_precision` in Python.
- **predict**: `predict` and `suggest`, and `explain` and `counted` in Python.
- **evaluate** and **recalibrate**: the commands and methods with these names.

[Data formats](formats.md) describes the files that these options refer to."""

# The options that affect each step. `sample` fits no model, so it needs few of training's.
STEP_OPTIONS: dict[str, set[str]] = {
    "train": set(options.TrainingConfig.model_fields),
    "sample": {*options.CohortOptions.model_fields, "count", "seed"},
    "predict": set(options.FileOptions.model_fields),
    "evaluate": set(options.EvaluationOptions.model_fields),
    "recalibrate": set(options.RecalibrationOptions.model_fields),
}
# An option is listed under the first of these classes that has it.
_SECTIONS: dict[str, type[BaseModel]] = {
    "Reading the files": options.FileOptions,
    "Prevalence and subgroups": options.EvaluationOptions,
    "Anchors, covariates and counting": options.CohortOptions,
    "The threshold": options.ThresholdOptions,
    "Training": options.TrainingConfig,
    "Drawing charts": options.SamplingConfig,
    "Recalibration": options.RecalibrationOptions,
}
_HEADER = ("Option", "Default", "Description", "Applies to")


def options_page() -> str:
    blocks = [_INTRODUCTION]
    listed: set[str] = set()
    for heading, schema in _SECTIONS.items():
        rows = [
            (f"`{name}`", _default(field), _description(field), _steps(name))
            for name, field in schema.model_fields.items()
            if name not in listed
        ]
        listed.update(schema.model_fields)
        if rows:
            blocks += [f"## {heading}", markdown.table(_HEADER, rows)]
    return markdown.page("Options", "score_ehr/options.py", blocks)


def _default(field: FieldInfo) -> str:
    if isinstance(field.default, bool):
        return "on" if field.default else "off"
    return "not set" if field.default in (None, []) else f"`{field.default}`"


def _description(field: FieldInfo) -> str:
    description = field.description or ""
    if get_origin(field.annotation) is list:
        return f"{description} Takes a list."
    choices = [f"`{choice}`" for choice in _choices(field.annotation)]
    if any(choice not in description for choice in choices):
        return f"{description} Values: {', '.join(choices[:-1])} or {choices[-1]}."
    return description


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for member in get_args(annotation) for choice in _choices(member)]


def _steps(option: str) -> str:
    if option in options.SERVICE_OPTIONS:
        return "train, in the service only"
    steps = [step for step, names in STEP_OPTIONS.items() if option in names]
    return "every step" if len(steps) == len(STEP_OPTIONS) else ", ".join(steps)
