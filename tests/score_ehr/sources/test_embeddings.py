import gzip

import pytest

from tests.score_ehr.sources.support import WIDE, as_csv, as_parquet, as_xlsx
from tests.shared_data import shared_file

VECTORS = {"008.5": [0.25, -1.5, 1.125], "Other": [0.1, 0.2, 0.3], "250.10": [2.0, 0.5, -0.75]}
BODY = [[code, *vector] for code, vector in VECTORS.items()]
ROWS = [["code", "e1", "e2", "e3"], *BODY]
COLUMNS = [list(row) for row in zip(*ROWS, strict=True)]
WORD2VEC = "3 3\n" + as_csv(BODY, delimiter=" ")
FORMS = {
    "rows": as_csv(ROWS),
    "rows with no header": as_csv(BODY),
    "rows with numbered dimensions": as_csv([["", 0, 1, 2], *BODY]),
    "rows after row numbers": as_csv([[n or "", *row] for n, row in enumerate(ROWS)]),
    "codes last": as_csv([[*row[1:], row[0]] for row in ROWS]),
    "descriptions": as_csv([[row[0], "some text", *row[1:]] for row in ROWS]),
    "a word that could head a column": as_csv([*ROWS, ["patient", 1, 2, 3]]),
    "title": "Trained in March\n\n" + as_csv(ROWS),
    "decimal commas": as_csv(
        [[row[0], *(str(x).replace(".", ",") for x in row[1:])] for row in ROWS], delimiter=";"
    ),
    "columns": as_csv(COLUMNS),
    "columns alone": as_csv([row[1:] for row in COLUMNS]),
    "word2vec": WORD2VEC,
    "word2vec, gzipped, with trailing spaces": gzip.compress(
        WORD2VEC.replace("\n", " \n").encode()
    ),
    "word2vec in utf-16": WORD2VEC.encode("utf-16"),
    "glove": as_csv(BODY, delimiter=" "),
    "parquet": as_parquet(ROWS),
    "parquet of lists": as_parquet([["token", "vector"], *VECTORS.items()]),
    "xlsx": as_xlsx(ROWS),
}


def read(files, embeddings):
    return files.read(WIDE, embeddings=embeddings, ignore=["age", "site"]).embeddings


def refusal(files, embeddings):
    error = files.refusal(WIDE, embeddings=embeddings, ignore=["age", "site"])
    assert error.field == "embeddings"
    return error


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_vectors(files, name):
    assert read(files, FORMS[name]) == {code: VECTORS[code] for code in ("008.5", "250.10")}


def test_a_code_in_another_case_is_matched_unless_that_is_ambiguous(files):
    assert read(files, "code,a,b\nRxNorm:4603,1,2\n") == {"RXNORM:4603": [1, 2]}
    twins = "code,a,b\nRxNorm:4603,1,2\nrxnorm:4603,3,4\n008.5,5,6\n"
    assert read(files, twins) == {"008.5": [5, 6]}


@pytest.mark.parametrize(
    ("content", "row", "cause"),
    [
        (as_csv(ROWS).replace("-0.75", "NaN"), 4, "'NaN' is not a number"),
        (as_csv(ROWS).replace("-0.75", ""), 4, "a blank"),
        (as_csv([*ROWS, ["008.5", 1, 2, 3]]), None, "two different vectors"),
        (WORD2VEC.replace(" -0.75", ""), 4, "2 numbers instead of 3"),
        (WORD2VEC.replace("3 3", "9 3"), None, "truncated"),
    ],
)
def test_broken_vectors_are_rejected(files, content, row, cause):
    error = refusal(files, content)
    assert error.row == row
    assert cause in error.message


@pytest.mark.parametrize("content", ["code,a,b\nX1,1,2\n", "X1,X2\n0.5,0.25\n0.1,0.2\n"])
def test_no_code_in_common_shows_both_sides(files, content):
    message = refusal(files, content).message
    assert all(part in message for part in ("no code in common", "'X1'", "'008.5'"))


@pytest.mark.slow
def test_the_public_embeddings(files):
    cohort = shared_file("cohorts/eicu_heart_failure.csv.gz")
    config = {"covariates": ["age", "female", "utilization"]}
    result = files.read(cohort, embeddings=shared_file("embeddings/nhds_ppmi_50d.csv.gz"), **config)
    assert (len(result.embeddings), result.summary["codes"]) == (101, 261)
    loinc = shared_file("embeddings/loinc_word2vec.txt.gz")
    assert "'777-3'" in refusal(files, loinc).message
    vectors = files.read("id,label,2160-0\np,1,1\n", embeddings=loinc).embeddings
    assert (len(vectors["2160-0"]), vectors["2160-0"][0]) == (200, 0.0023539509)
