import gzip
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from score_ehr.errors import CohortError
from score_ehr.spelling import fold_code
from score_ehr.workflows.inspect import inspect_files
from tests.score_ehr.sources.support import WIDE, Files, as_csv, as_parquet, as_xlsx, rows_of

CHARACTERS = "019.aB,;|\"'é中 =#-"
NAMES = st.text(CHARACTERS, max_size=5).map(lambda text: f"0{text}0")
FORMS = {
    "csv": as_csv,
    "tsv in utf-16": lambda rows: as_csv(rows, delimiter="\t").encode("utf-16"),
    "semicolons, gzipped": lambda rows: gzip.compress(as_csv(rows, delimiter=";").encode()),
    "parquet": as_parquet,
    "xlsx": as_xlsx,
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return Files(tmp_path_factory.mktemp("properties"))


@st.composite
def cohorts(draw):
    ids = draw(st.lists(NAMES, min_size=1, max_size=5, unique=True))
    codes = draw(st.lists(NAMES, min_size=1, max_size=4, unique_by=fold_code))
    counts = [draw(st.dictionaries(st.sampled_from(codes), st.integers(1, 10**7))) for _ in ids]
    counts[0].setdefault(codes[0], 1)
    labels = [draw(st.sampled_from([1, 0, None])) for _ in ids]
    ages = [draw(st.integers(-4000, 4000)) / 4 for _ in ids]
    return ids, labels, ages, codes, counts


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
@settings(max_examples=15)
@given(cohort=cohorts())
def test_any_cohort_in_any_form_reads_back_equal(files, form, layout, cohort):
    ids, labels, ages, codes, counts = cohort
    patients = [["patient_id", "label", "age"], *map(list, zip(ids, labels, ages, strict=True))]
    if layout == "wide":
        cells = [codes, *([row.get(code, 0) for code in codes] for row in counts)]
        tables = [[left + right for left, right in zip(patients, cells, strict=True)]]
    else:
        events = [[i, *pair] for i, row in zip(ids, counts, strict=True) for pair in row.items()]
        tables = [[["patient_id", "code", "count"], *reversed(events)], patients]
    result = files.read(*map(FORMS[form], tables), covariates=["age"])
    assert (result.ids, result.counts) == (ids, counts)
    assert result.labels == [-1 if label is None else label for label in labels]
    assert result.covariates == [[age] for age in ages]


LONG = "id,label,code,n,date\n00123,1,008.5,2,2024-01-31\n00124,0,250.10,1,13/02/2024\n"
SOUND = [
    *(text.encode() for text in (WIDE, LONG, "2 2\n008.5 0.5 1.5\nB 0.1 0.2\n", "a,b\n008.5,X\n")),
    WIDE.encode("utf-16"),
    gzip.compress(WIDE.encode(), mtime=0),
    as_parquet(rows_of(WIDE), compression="none"),
    as_xlsx(rows_of(WIDE)),
]
PIECES = [*'\n\n,,,;\t" 01-.', "id", "label", "code", "n", "NA", "008.5", "1e999", "é", "sep="]


@st.composite
def damaged(draw):
    content = bytearray(draw(st.sampled_from(SOUND)))
    for _ in range(draw(st.integers(1, 3))):
        start, patch = draw(st.integers(0, len(content))), draw(st.binary(max_size=3))
        content[start : start + draw(st.sampled_from([len(patch), 0, 9]))] = patch
    return bytes(content)


@pytest.mark.parametrize("role", ["cohort", "patients", "embeddings", "code_map"])
@pytest.mark.slow
@settings(max_examples=50)
@given(content=st.binary() | damaged() | st.lists(st.sampled_from(PIECES)).map("".join))
def test_arbitrary_bytes_give_a_result_or_a_clean_error(files, role, content):
    contents = {"cohort": LONG, role: content}
    try:
        result = files.read(**contents)
    except CohortError as error:
        message = error.message
    else:
        message = None
        assert len(result.ids) == len(result.labels) == len(result.counts) > 0
    with suppress(CohortError):
        problem = inspect_files(files.save(**contents))["problem"]
        assert message is None or problem["message"] == message
