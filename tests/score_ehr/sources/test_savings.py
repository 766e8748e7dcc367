"""One small table, as saved by spreadsheets, Windows, R and SQL clients."""

import codecs
import csv
import gzip
import io
import zipfile

import pytest

from score_ehr.io.tables import delimited
from tests.score_ehr.sources.support import COUNTS, WIDE, as_csv, as_parquet, as_xlsx, rows_of

ROWS = rows_of(WIDE)
HEADER, BODY = WIDE.split("\n", 1)
TYPED = [
    ROWS[0],
    ["00123", True, 71.5, "North", 0, 3.0, 1200],
    ["00124", False, 45.25, "Zürich", 1, 0.0, 0],
    ["00125", None, 58.0, "North", 0, 0.0, 1],
]
COVARIATES = {"covariates": ["age", "site"]}
SEMICOLONS = as_csv(ROWS, delimiter=";").replace("71.5", "71,5").replace("45.25", "45,25")
NUMBERED = [[str(number or ""), *row] for number, row in enumerate(ROWS)]


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


SAVINGS = {
    "plain": WIDE,
    "bom": codecs.BOM_UTF8 + WIDE.encode(),
    "utf-16": as_csv(ROWS, delimiter="\t").encode("utf-16"),
    "utf-16 with no mark": WIDE.encode("utf-16-be"),
    "utf-32": WIDE.encode("utf-32"),
    "windows code page": WIDE.encode("cp1252"),
    "crlf": WIDE.replace("\n", "\r\n"),
    "cr": WIDE.replace("\n", "\r"),
    "no last line end": WIDE.rstrip(),
    "gzip": gzip.compress(WIDE.encode()),
    "zip": zipped(**{"export.csv": WIDE, "__MACOSX/._export.csv": "x"}),
    "pipes": as_csv(ROWS, delimiter="|"),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1200", "1.200"),
    "thousands spaces": WIDE.replace("1200", "1\u00a0200"),
    "separator line": "sep=;\n" + SEMICOLONS,
    "title": "Heart failure cohort, March\n\nExported by the warehouse\n" + WIDE,
    "padded title": "Heart failure cohort,,,,,,\n,,,,,,\n" + WIDE,
    "comments": "# query 7\n" + WIDE + "# end\n",
    "blank rows": WIDE.replace("\n00124", "\n\n,,,,,,\n  \n00124") + "\n\n",
    "all quoted": as_csv(ROWS, quoting=csv.QUOTE_ALL),
    "spaces": WIDE.replace(",", " , "),
    "spaces before quotes": as_csv(ROWS, quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "trailing separators": WIDE.replace("\n", ",\n"),
    "trailing separators in the body": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "header case": WIDE.replace("patient_id,label,age", " Patient ID ,LABEL,Age"),
    "repeated header": WIDE.replace("\n00124", f"\n{HEADER}\n00124"),
    "r write.csv": as_csv(NUMBERED).replace("00125,,", "00125,NA,"),
    "r write.table": as_csv([ROWS[0], *NUMBERED[1:]], delimiter=" ", quoting=csv.QUOTE_ALL),
    "r ids as row names": WIDE.replace("patient_id", '""'),
    "pandas index": "Unnamed: 0" + as_csv(NUMBERED),
    "floats as counts": WIDE.replace(",3,1200", ",3.0,1.2e3").replace(",0,0", ",0.0,0.00"),
    "yes and no": WIDE.replace("00123,1", "00123,Yes").replace("00124,0", "00124,no"),
    "true and false": WIDE.replace("00123,1", "00123,TRUE").replace("00124,0", "00124,False"),
    "minus one": WIDE.replace("00125,,", "00125,-1,"),
    "level case": WIDE.replace("58,North", "58,north "),
    "excel text formula": WIDE.replace("00123", '="00123"'),
    "sqlcmd": f"{HEADER}\n--,--,--,--,--,--,--\n{BODY}\n(3 rows affected)\n",
    "sqlcmd with no footer": f"{HEADER}\n--,--,--,--,--,--,--\n{BODY}",
    "psql": as_csv(ROWS, delimiter="|") + "(3 rows)\n",
    "column order": as_csv([row[::-1] for row in ROWS]),
    "parquet": as_parquet(TYPED),
    "parquet of text": as_parquet(ROWS),
    "gzipped parquet": gzip.compress(as_parquet(TYPED)),
    "xlsx": as_xlsx(TYPED),
    "xlsx of text": as_xlsx(ROWS),
    "xlsx with a title, off the corner": as_xlsx([["Cohort"], [], *TYPED], at=(2, 1)),
    "xlsx with a notes sheet": as_xlsx(Notes=[["Exported in March"]], Data=TYPED),
}


@pytest.mark.parametrize("name", SAVINGS)
def test_a_resaved_table_reads_the_same(files, name):
    assert files.read(SAVINGS[name], **COVARIATES).content() == (
        ["00123", "00124", "00125"],
        [1, 0, -1],
        COUNTS,
        [[71.5, 0], [45.25, 1], [58, 0]],
        ["age", "site=Zürich"],
    )


def test_blank_counts_are_zero_and_are_reported(files):
    result = files.read(WIDE.replace(",1,0,0", ",1,,NA"), **COVARIATES)
    assert result.counts == COUNTS
    assert result.summary["blank_counts"] == 2
    assert "2 blank counts" in result.warnings["blank_counts"]


def test_a_guessed_code_page_is_reported(files):
    assert "cp1252" in files.read(WIDE.encode("cp1252"), **COVARIATES).warnings["encoding_guessed"]


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "Москва"), ("gbk", "北京医院"), ("cp932", "東京病院")]
)
def test_another_code_page_must_be_named(files, encoding, word):
    content = WIDE.replace("Zürich", word).encode(encoding)
    assert "Set `encoding`" in files.refusal(content, **COVARIATES).message
    result = files.read(content, encoding=encoding, **COVARIATES)
    assert result.covariate_columns == ["age", f"site={word}"]


def test_an_ambiguous_number_needs_the_decimal_mark(files):
    content = WIDE.replace("1200", '"1,200"')
    error = files.refusal(content, **COVARIATES)
    assert (error.row, error.column) == (2, "RXNORM:4603")
    assert "ambiguous" in error.message
    assert files.read(content, decimal=".", **COVARIATES).counts == COUNTS


REFUSALS = {
    "negative": (WIDE.replace(",1,0,0", ",1,-2,0"), 3, "250.10", "negative"),
    "fractional": (WIDE.replace(",1,0,0", ",1,0.5,0"), 3, "250.10", "`covariates` or `ignore`"),
    "a date": (WIDE.replace(",3,", ",2024-01-31,"), 2, "250.10", "`covariates` or `ignore`"),
    "infinite": (WIDE.replace(",3,", ",inf,"), 2, "250.10", "not a number"),
    "after a title": ("Title\n\n" + WIDE.replace(",0,0,1", ",0,x,1"), 6, "250.10", "'x'"),
    "after blanks": (WIDE.replace("\n00125,,58", "\n\n\n00125,,old"), 6, "age", "not a number"),
    "in a workbook": (
        as_xlsx([["T"], *TYPED, ["9", 1, 1, "N", 0, -1, 0]]),
        6,
        "250.10",
        "negative",
    ),
    "label": (WIDE.replace("00124,0", "00124,seen"), 3, "label", "not a label"),
    "no id": (WIDE.replace("00124", ""), 3, "patient_id", "id"),
    "totals": (WIDE + "Total,1,174.75,,1,3.5,1201\n", 5, "patient_id", "totals"),
    "units": (WIDE.replace("71.5", "71 y").replace("45.25", "45 y"), 2, "age", "not a number"),
    "short row": (WIDE.replace(",1,0,0", ",1,0"), 3, None, "this row has 6"),
    "long row": (WIDE.replace("Zürich", "Zürich, CH"), 3, None, "quotation marks"),
    "open quote": (WIDE.replace("Zürich", '"Zürich'), 3, None, "never closed"),
    "twin codes": (WIDE.replace("008.5", "250.10"), 1, "250.10", "several columns"),
    "unnamed column": (WIDE.replace("008.5", ""), 2, "", "no name"),
    "no covariate": (WIDE.replace("site", "ward"), None, "site", "no column 'site'"),
    "empty": ("\n\n", None, None, "empty"),
    "header only": (HEADER, None, None, "no rows"),
    "mixed encodings": (
        WIDE.replace("North", "Nörd").encode() + b"\xe9",
        None,
        None,
        "mixes UTF-8",
    ),
    "nul": (WIDE.replace("North", "N\0rth"), None, None, "NUL"),
    "json": ('{"patients": []}', None, None, "JSON"),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(100), None, None, ".xls"),
    "cut gzip": (gzip.compress(WIDE.encode())[:-9], None, None, "truncated"),
    "cut parquet": (as_parquet(TYPED)[:-9], None, None, "damaged"),
    "two sheets": (as_xlsx(A=TYPED, B=TYPED), None, None, "`sheet`"),
    "two files": (zipped(**{"a.csv": WIDE, "b.csv": "x,y\n1,2\n"}), None, None, "'b.csv'"),
}


def test_labels_under_another_name_are_not_read_and_cause_a_warning(files):
    renamed = WIDE.replace("label", "outcome")
    result = files.read(renamed, **COVARIATES)
    assert (set(result.labels), "name it in `label`" in result.warnings["no_label_column"]) == (
        {-1},
        True,
    )
    assert "'outcome'" in files.refusal(renamed, label="verdict", **COVARIATES).message


@pytest.mark.parametrize("name", REFUSALS)
def test_an_error_names_the_row_the_column_and_the_cause(files, name):
    content, row, column, cause = REFUSALS[name]
    error = files.refusal(content, **COVARIATES)
    assert (error.field, error.row, error.column) == ("cohort", row, column)
    assert cause in error.message
    assert row is None or f"row {row}" in error.message


def test_a_sheet_can_be_chosen(files):
    book = as_xlsx(Old=TYPED[:2], New=TYPED)
    assert files.read(book, sheet="New", **COVARIATES).counts == COUNTS


def test_a_workbook_keeps_every_digit_and_reports_its_error_cells(files):
    rows = [*TYPED[:3], ["00125", None, 1 / 3e9, "North", float("inf"), 0, 1]]
    result = files.read(as_xlsx(rows), **COVARIATES)
    assert result.covariates[2][0] == pytest.approx(1 / 3e9, rel=1e-14)
    assert "1 cells" in result.warnings["error_cells"]


@pytest.mark.parametrize(
    ("content", "code"),
    [("id,label,age,A;B\n1;2,1,0.5,3\n", "A;B"), ("id;label;age;0,5\n1;1;0.5;3\n", "0,5")],
)
def test_punctuation_in_names_does_not_decide_the_dialect(files, content, code):
    result = files.read(content, covariates=["age"])
    assert (result.counts, result.covariates) == ([{code: 3}], [[0.5]])


def test_a_covariate_read_as_a_code_is_reported(files):
    result = files.read("id,label,age,A\np1,1,71,2\n")
    assert "'age'" in result.warnings["doubtful_code_columns"]


def test_a_column_of_names_is_not_used_as_a_category(files):
    rows = [["id", "label", "name", "A"], *([n, n % 2, f"Name{n}", 1] for n in range(12))]
    assert "too many for a category" in files.refusal(as_csv(rows), covariates=["name"]).message


def test_numbers_can_be_categories(files):
    result = files.read("id,label,ward,A\n1,1,7,1\n2,0,7,1\n3,0,3a,1\n", text_covariates=["ward"])
    assert (result.covariate_columns, result.covariates) == (["ward=3a"], [[0], [0], [1]])


def test_blocks_may_end_anywhere(files, monkeypatch):
    rows = [["id", "label", "note", "A"]]
    rows += [[f"p{n}", n % 2, 'a "b",\nc' if n % 3 else "", n] for n in range(60)]
    content = as_csv(rows).replace("p30,0,", 'p30,0,5" needle')
    monkeypatch.setattr(delimited, "BLOCK_SIZE", 37)
    result = files.read(content, ignore=["note"])
    assert [row.get("A", 0) for row in result.counts] == list(range(60))
    assert files.refusal(content + "p60,0,,x\n", ignore=["note"]).row == 62
