"""The flags are generated from the options, so an option needs no edit in the command line."""

import pytest
import typer
from typer.testing import CliRunner

from app.cli import cli
from app.cli.flags import with_flags
from score_ehr.options import (
    SERVICE_OPTIONS,
    CohortOptions,
    EvaluationOptions,
    FileOptions,
    RecalibrationOptions,
    SamplingConfig,
    TrainingConfig,
)
from tests.app.cli.extended_config import NEW_VALUES, ExtendedConfig

TRAINING_OPTIONS = TrainingConfig.model_fields.keys() - SERVICE_OPTIONS
SAMPLING_OPTIONS = SamplingConfig.model_fields.keys() - TrainingConfig.model_fields.keys()


@pytest.mark.parametrize(
    ("command", "schema", "names"),
    [
        ("fit", TrainingConfig, TRAINING_OPTIONS),
        ("inspect", TrainingConfig, TRAINING_OPTIONS),
        ("sample", SamplingConfig, [*CohortOptions.model_fields, *SAMPLING_OPTIONS, "seed"]),
        ("predict", FileOptions, FileOptions.model_fields),
        ("suggest", FileOptions, FileOptions.model_fields),
        ("evaluate", EvaluationOptions, EvaluationOptions.model_fields),
        ("recalibrate", RecalibrationOptions, RecalibrationOptions.model_fields),
    ],
)
def test_every_option_of_a_command_is_a_flag_with_its_description(command, schema, names):
    flags = {
        parameter.opts[0]: parameter.help
        for parameter in typer.main.get_command(cli).commands[command].params
        if getattr(parameter, "rich_help_panel", None) == "Configuration"
    }
    for name in names:
        assert flags.pop("--" + name.replace("_", "-")).startswith(
            schema.model_fields[name].description
        )
    assert flags == {}


def test_a_new_option_becomes_a_flag_with_no_other_edit():
    program, received = typer.Typer(), []

    @program.command()
    @with_flags(ExtendedConfig)
    def command(*, config: ExtendedConfig) -> None:
        received.append(config)

    flags = "--new-number 0.25 --no-new-switch --new-choice b --new-list x,y --new-optional-list z"
    assert CliRunner().invoke(program, flags).exit_code == 0
    assert received == [ExtendedConfig(**NEW_VALUES)]
    help_text = CliRunner().invoke(program, "--help", env={"COLUMNS": "200"}).stdout
    assert "Help for the new number." in help_text
    assert "Undefined" not in help_text
