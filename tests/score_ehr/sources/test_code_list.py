"""Lists of codes, in the forms in which they are published."""

import pytest

from score_ehr.errors import CohortError
from score_ehr.io.code_list import read_code_list
from score_ehr.io.read_context import ReadContext
from tests.score_ehr.sources.support import as_parquet, as_xlsx

ASTHMA = ["J45.20", "J45.30", "493.00"]
QUALIFIED = ["ICD10CM:J45.20", "ICD10CM:J45.30", "ICD9CM:493.00"]


def read(content, context=None):
    data = content.encode() if isinstance(content, str) else content
    return read_code_list(data, context or ReadContext())


@pytest.mark.parametrize(
    "content",
    [
        "J45.20\nJ45.30\n493.00",
        "\ufeffcode\r\nJ45.20\r\n\r\nJ45.30\r\n493.00\r\nJ45.20\r\n",
        "# Version 2\nAsthma\nJ45.20\nJ45.30\n493.00\n",
        "J45.20, J45.30, 493.00\n",
        "J45.20,J45.30,\n493.00\n",
        "J45.20 J45.30 and 493.00",
        "('J45.20', 'J45.30', '493.00')",
        '["J45.20", "J45.30", "493.00"]',
        "J45.20 Mild, step 1\nJ45.30 - Persistent\n493.00: Extrinsic, 2 types\n",
        "J45.20\tMild, step 1\nJ45.30\tPersistent\n493.00\tExtrinsic\n",
        "1,J45.20,Mild\n2,J45.30,Persistent\n3,493.00,Extrinsic\n",
        'term,code\n"Mild, step 1",J45.20\nPersistent,J45.30\nExtrinsic,493.00\nNone,\n',
        "Asthma codes\nDiagnosis code;Term\nJ45.20;Mild, step 1\nJ45.30;b\n493.00;c\n",
        'group,codes\nnew,"J45.20, J45.30"\nold,493.00\n',
        "code,isExcluded\nJ45.20,false\nJ45.30,\nJ44.9,TRUE\n493.00,0\n",
        as_xlsx([[code] for code in ASTHMA]),
        as_xlsx([["Asthma"], ["Description", "Code"], *(["text", code] for code in ASTHMA)]),
        as_parquet([["code"], *([code] for code in ASTHMA)]),
    ],
    ids=lambda content: repr(content[:30]),
)
def test_the_codes_are_found(content):
    assert read(content) == ASTHMA


@pytest.mark.parametrize(
    "content",
    [
        "code,icd_version\nJ45.20,10\nJ45.30,10\n493.00,9\n",
        "Coding system,Code\nICD10 codes,J45.20\nICD-10-CM,J45.30\nICD-9 diagnosis,493.00\n",
        "ICD-10 code,ICD9,name\nJ45.20,,a\nJ45.30,493.00,b\n",
        "ICD10,J45.20\nICD10,J45.30\nICD9,493.00\n",
        "J45.20,10\nJ45.30,10\n493.00,9\n",
        "ICD-10: J45.20, J45.30\nICD-9: 493.00\n",
        "\n".join(QUALIFIED),
    ],
)
def test_a_code_keeps_its_vocabulary(content):
    assert read(content) == QUALIFIED


@pytest.mark.parametrize(
    ("content", "codes"),
    [
        ("493.x, 493.2x, J45.X, J46%, J44*", ["493*", "493.2*", "J45*", "J46*", "J44*"]),
        ("I10X\nT36.0X\n", ["I10X", "T36.0X"]),
        ("read_2,term\nH33..,Asthma\nh33..,Other\n", ["H33..", "h33.."]),
        ("asthma\nchronic cough\n", ["asthma", "chronic cough"]),
        ("code\ntype 2 diabetes\nasthma\n", ["type 2 diabetes", "asthma"]),
        ("8\n9\n10\n", ["8", "9", "10"]),
        ("9,10,132", ["9", "10", "132"]),
    ],
)
def test_wildcards_and_other_kinds_of_code(content, codes):
    assert read(content) == codes


def test_codes_that_a_workbook_stores_as_numbers_are_reported():
    context = ReadContext()
    assert read(as_xlsx([["code"], [493.0], [493.1]]), context) == ["493", "493.1"]
    assert [warning["code"] for warning in context.warnings] == ["numeric_codes"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no code"),
        ("code,term\n", "no code"),
        ("medcode,readcode\n1,H33..\n", "several columns"),
        ('{"items": []}', "JSON"),
        ("\n".join(f"A{number}" for number in range(5001)), "5,001 codes"),
    ],
    ids=lambda value: value[:20],
)
def test_an_unusable_list_is_refused(content, cause):
    with pytest.raises(CohortError, match=cause) as caught:
        read(content)
    assert caught.value.field == "anchors_file"
