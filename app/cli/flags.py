"""A flag for each field of the training config and the file options, with the field's own help."""

import csv
import functools
import inspect
from collections.abc import Callable, Collection
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import typer
from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from app.cli.terminal import fail

Command = Callable[..., None]


def with_flags(
    schema: type[BaseModel], without: Collection[str] = ()
) -> Callable[[Command], Command]:
    """Replace a command's `config` parameter by flags, and call it with the validated schema."""
    fields = {name: field for name, field in schema.model_fields.items() if name not in without}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**values: Any) -> None:
            given = {name: values.pop(name) for name in fields}
            command(config=_validate(schema, given), **values)

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "config"]
        parameters = [*own, *(_parameter(name, field) for name, field in fields.items())]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    kind, text = _plain(field.annotation), field.description or ""
    if get_origin(kind) is list:
        kind, text = list[str], f"{text} Separate them by commas."
    if field.default not in (None, []) and not isinstance(field.default, bool):
        text += f" Default: {field.default}."
    option = typer.Option(
        f"{_flag(name)}/{_flag(f'no_{name}')}" if field.default is True else _flag(name),
        help=text,
        show_default=False,
        rich_help_panel="Configuration",
    )
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, option],
    )


def _plain(annotation: Any) -> Any:
    """The type without None and without constraints, which pydantic checks afterwards."""
    if get_origin(annotation) in (Union, UnionType, Annotated):
        return _plain(next(kind for kind in get_args(annotation) if kind is not NoneType))
    return annotation


def _validate(schema: type[BaseModel], given: dict[str, Any]) -> BaseModel:
    values = {name: value for name, value in given.items() if value is not None}
    for name, value in values.items():
        if isinstance(value, list):  # split as CSV, so that quotes protect a comma in a code
            items = (item.strip() for row in csv.reader(value) for item in row)
            values[name] = [item for item in items if item]
    try:
        return schema(**values)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ")
        fail(f"{_flag(str(first['loc'][0]))}: {cause}" if first["loc"] else cause)
