"""Command-line flags, generated from the fields of the classes in `score_ehr.options`."""

import csv
import functools
import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import typer
from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from app.cli.terminal import fail
from score_ehr.errors import CohortError
from score_ehr.io.option_errors import first_cause
from score_ehr.io.option_files import is_read_from_file, read_option_file

Command = Callable[..., None]


def with_flags(
    schema: type[BaseModel], without: Collection[str] = ()
) -> Callable[[Command], Command]:
    """Replace a command's `config` parameter with one flag for each field of `schema`.

    The command receives the validated options as `config`. Fields in `without` get no flag.
    """
    fields = {name: field for name, field in schema.model_fields.items() if name not in without}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**values: Any) -> None:
            flag_values = {name: values.pop(name) for name in fields}
            command(config=_validate(schema, flag_values), **values)

        declared = inspect.signature(command).parameters.values()
        other_parameters = [parameter for parameter in declared if parameter.name != "config"]
        parameters = [
            *other_parameters,
            *(_parameter(name, field) for name, field in fields.items()),
        ]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")


def _parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    value_type, help_text = _base_type(field.annotation), field.description or ""
    if is_read_from_file(field):
        value_type = Path
    elif get_origin(value_type) is list:
        value_type = list[str]
        help_text += " Separate several values with commas."
    default = field.get_default(call_default_factory=True)
    if default not in (None, []) and not isinstance(default, bool):
        help_text += f" Default: {default}."
    option = typer.Option(
        f"{flag_name(name)}/{flag_name(f'no_{name}')}" if default is True else flag_name(name),
        help=help_text,
        show_default=False,
        rich_help_panel="Configuration",
    )
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[value_type | None, option],
    )


def _base_type(annotation: Any) -> Any:
    """Return the type without None and without constraints, which pydantic checks later."""
    if get_origin(annotation) in (Union, UnionType, Annotated):
        return _base_type(next(kind for kind in get_args(annotation) if kind is not NoneType))
    return annotation


def _validate(schema: type[BaseModel], flag_values: dict[str, Any]) -> BaseModel:
    values = {name: value for name, value in flag_values.items() if value is not None}
    for name, value in values.items():
        if isinstance(value, list):  # split as CSV, so that quotes protect a comma in a code
            items = (item.strip() for row in csv.reader(value) for item in row)
            values[name] = [item for item in items if item]
    try:
        for name, value in values.items():
            if isinstance(value, Path):
                values[name] = read_option_file(value, name)
        return schema(**values)
    except CohortError as error:
        fail(f"--{error.message}")
    except ValidationError as error:
        location, cause = error.errors()[0]["loc"], first_cause(error)
        fail(f"{flag_name(str(location[0]))}: {cause}" if location else cause)
