"""The public docstrings describe every parameter, and their examples run."""

import doctest
import inspect
import re

import polars as pl
import pytest
from matplotlib import pyplot

import score_ehr
from model_core import simulate_ehr

pytestmark = pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")


def class_and_methods(cls):
    methods = (method for name, method in vars(cls).items() if not name.startswith("_"))
    return [cls, *filter(inspect.isfunction, methods)]


FUNCTIONS = list(filter(inspect.isfunction, (getattr(score_ehr, n) for n in score_ehr.__all__)))
LOCAL = [*FUNCTIONS, *class_and_methods(score_ehr.Model)]
PANEL = [*class_and_methods(score_ehr.Panel), score_ehr.Panel.load]
REMOTE = [item for item in class_and_methods(score_ehr.Client) if item.__name__ != "close"]


def qualified_name(item):
    return item.__qualname__


def run_examples(item, variables):
    """Run a docstring's examples, and return the variables after them."""
    test = doctest.DocTestParser().get_doctest(item.__doc__, variables, item.__qualname__, None, 0)
    output = []
    result = doctest.DocTestRunner(verbose=False).run(test, out=output.append, clear_globs=False)
    assert result.attempted, f"{item.__qualname__} has no example"
    assert not result.failed, "".join(output)
    return test.globs


@pytest.fixture(scope="module")
def example_folder(tmp_path_factory):
    """Work in a folder with a small version of the demo's `cohort.csv`."""
    ehr = simulate_ehr(n_patients=300, n_labelled=80, seed=1)
    cohort = pl.DataFrame(
        {
            "patient_id": [f"sim-{row:04d}" for row in range(1, len(ehr.labels) + 1)],
            "label": ehr.labels,
            **dict(zip(ehr.covariate_names, ehr.covariates.T, strict=True)),
            **dict(zip(ehr.codes, ehr.counts.toarray().T, strict=True)),
        }
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("examples"))
        cohort.write_csv("cohort.csv")
        yield


@pytest.fixture(scope="module")
def model(example_folder):
    """The model from the example of `train`, which also saves it for the other examples."""
    pyplot.switch_backend("agg")
    yield run_examples(score_ehr.train, {})["model"]
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    "item", [item for item in LOCAL if item is not score_ehr.train], ids=qualified_name
)
def test_the_examples_run(item, model):
    is_method = "." in item.__qualname__
    run_examples(item, {"score_ehr": score_ehr, "model": model} if is_method else {})


@pytest.mark.slow
def test_the_examples_of_a_panel_run(example_folder):
    variables = {}
    for item in PANEL:
        variables = run_examples(item, variables)


def test_the_examples_of_the_client_run(example_folder, sqlite_deployment, monkeypatch):
    url, key = sqlite_deployment.serve().url, sqlite_deployment.admin_key
    for name, value in {"URL": url, "KEY": key, "no_proxy": "127.0.0.1"}.items():
        monkeypatch.setenv(name, value)
    # The other examples need a version in production.
    first = [score_ehr.Client.train, score_ehr.Client.promote]
    with score_ehr.Client(url, key) as client:
        variables = {"client": client}
        for item in [*first, *(item for item in REMOTE if item not in first)]:
            variables = run_examples(item, variables)
    variables["client"].close()


@pytest.mark.parametrize(
    "item", [item for item in (*LOCAL, *REMOTE) if item is not score_ehr.Model], ids=qualified_name
)
def test_every_parameter_and_result_is_described(item):
    parts = re.split(r"^(\w+)\n-+\n", inspect.getdoc(item), flags=re.MULTILINE)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    headings = re.findall(r"^\S.*", sections["Parameters"], re.MULTILINE)
    signature = inspect.signature(item)
    assert set(re.findall(r"\w+", " ".join(headings))) == signature.parameters.keys() - {"self"}
    assert ("Returns" in sections) == (signature.return_annotation != "None")
