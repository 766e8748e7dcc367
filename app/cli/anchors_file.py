"""The flag --anchors-file, which several commands share."""

from pathlib import Path
from typing import Annotated, TypeVar

import typer

from app.cli.file_arguments import exit_on_input_error
from app.cli.terminal import warn
from score_ehr.options import TrainingConfig

Config = TypeVar("Config", bound=TrainingConfig)

AnchorsFile = Annotated[
    Path | None,
    typer.Option(help="A list of codes, as text or a table. They are added to --anchors."),
]


def add_anchors(config: Config, anchors_file: Path | None) -> Config:
    from score_ehr.workflows.listed_anchors import with_listed_anchors

    with exit_on_input_error():
        config, warnings = with_listed_anchors(config, anchors_file)
    warn(warnings)
    return config
