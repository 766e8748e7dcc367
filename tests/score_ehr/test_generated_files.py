"""The files that `make generate` writes agree with the declarations that they come from."""

import re

import pytest
import typer

from app.cli import cli
from score_ehr.diagnostics import CATALOGUE
from score_ehr.options import SERVICE_OPTIONS, SamplingConfig
from tools.generate import GENERATED_FILES, ROOT
from tools.generate.options_page import STEP_OPTIONS


@pytest.mark.parametrize("path", GENERATED_FILES)
def test_a_generated_file_is_up_to_date(path):
    stored = (ROOT / path).read_text(encoding="utf-8")
    assert stored == GENERATED_FILES[path](), f"{path} is out of date: run make generate"


@pytest.mark.parametrize(
    ("path", "names"),
    [
        ("docs/options.md", list(SamplingConfig.model_fields)),
        ("docs/warnings.md", [warning.name for warning in CATALOGUE]),
    ],
)
def test_a_page_lists_every_name_once(path, names):
    listed = re.findall(r"^\| `(\w+)` \|", GENERATED_FILES[path](), re.MULTILINE)
    assert sorted(listed) == sorted(names)


@pytest.mark.parametrize("step", STEP_OPTIONS)
def test_the_options_page_agrees_with_the_flags_of_each_command(step):
    command = typer.main.get_command(cli).commands["fit" if step == "train" else step]
    flags = {parameter.name for parameter in command.params} & SamplingConfig.model_fields.keys()
    if step != "train":
        flags.discard("model")  # here it is the model file, not the option
    assert flags == STEP_OPTIONS[step] - set(SERVICE_OPTIONS)
