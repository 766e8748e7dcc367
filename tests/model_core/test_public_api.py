"""The public names of model_core are documented, with examples that run."""

import doctest
import re

import pytest

import model_core

WITH_EXAMPLES = ["Score", "anchor_gamma", "auc_scorer", "sample_charts", "simulate", "simulate_ehr"]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_docstring_example_runs(name):
    docstring = getattr(model_core, name).__doc__
    example = doctest.DocTestParser().get_doctest(docstring, {}, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted
    assert not result.failed


def test_every_parameter_of_score_is_documented():
    entries = re.findall(r"^ *([\w, ]+) : ", model_core.Score.__doc__, re.MULTILINE)
    documented = {name for entry in entries for name in entry.split(", ")}
    assert model_core.Score().get_params().keys() <= documented
