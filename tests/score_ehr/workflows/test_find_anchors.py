"""Searching for anchors, and suggesting those that go with the chosen ones."""

import json

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import score_ehr
from app.cli import cli
from score_ehr.features.anchor_search.hierarchy import parent_codes
from score_ehr.features.anchor_search.words import WordIndex
from score_ehr.io.read_context import ReadContext
from score_ehr.library.argument_conversion import collect_files
from score_ehr.options import TrainingConfig
from score_ehr.workflows.anchor_query import AnchorQuery
from score_ehr.workflows.find_anchors import find_anchors_in_files
from score_ehr.workflows.read_cohort import read_cohort
from score_ehr.workflows.training_input import prepare_training_input

N = 400
PATIENTS = {
    "I50.9": range(40),
    "I50.22": range(30, 60),
    "I50.23": range(58, 62),
    "ICD9:428.0": range(62, 72),
    "ICD9:428.22": range(70, 78),
    "I63.9": range(300, 320),
    "D64.9": range(310, 340),
    "I10": range(0, N, 3),
    "E85.4": range(3),
    "RX:1": range(5, 70),
    "RX:2": range(38, 44),
    # Two drugs that no patient combines, and a test that the patients of both have.
    "RX:3": range(100, 150),
    "RX:4": range(150, 200),
    "PX:5": range(100, 200),
    **{f"RX:{k}": np.random.default_rng(k).choice(N, 50, replace=False) for k in range(10, 40)},
}
NAMES = pl.DataFrame({"code": ["RX:1", "LAB:7"], "name": ["Furosemide", "Natriuretic peptide"]})
COHORT = pl.DataFrame(
    {
        "patient_id": [f"p{row}" for row in range(N)],
        **{code: np.isin(range(N), rows).astype(int) for code, rows in PATIENTS.items()},
        "LAB:7": np.linspace(900.5, 10.5, N),
    }
)
OPTIONS = {"measurements": ["LAB:*"]}


def find(cohort=COHORT, **arguments):
    return score_ehr.find_anchors(cohort, **{"code_names": NAMES, **OPTIONS, **arguments})


def as_served(**query):
    files = collect_files(COHORT, code_names=NAMES)
    return find_anchors_in_files(files, AnchorQuery(**OPTIONS, **query), hide_small_groups=True)


def patients_in_training(cohort, anchor, **options):
    files, context = collect_files(cohort), ReadContext(TrainingConfig(anchors=[anchor], **options))
    data = prepare_training_input(read_cohort(files, context), files, context)
    assert "ambiguous_anchor" not in [warning["code"] for warning in context.warnings]
    columns = [column for group in data.anchors for column in group]
    return data.patient_rows.ids.filter(data.encoded.counts[:, columns].sum(axis=1) > 0).n_unique()


@pytest.mark.parametrize(
    ("word", "name", "matches"),
    [
        ("anaemia", "Anemia", True),
        ("anemic", "Anaemias", True),
        ("edema", "Pulmonary oedema", True),
        ("tumour", "Tumors", True),
        ("diabetic", "Diabetes", True),
        ("metastatic", "Metastasis", True),
        ("sjogren", "Sjögren's syndrome", True),
        ("metf", "RX:metformin_500", True),
        ("i502", "I50.22", True),
        ("i5", "I50.22", True),
        ("cancer", "Malignant neoplasms of breast", True),
        ("cancer", "Malignant hypertension", False),
        ("kidney", "Adrenal gland", False),
        ("heart", "Hearing loss", False),
        ("hypothyroidism", "Hyperthyroidism", False),
        ("2", "250.00", False),
    ],
)
def test_a_word_matches_its_other_forms(word, name, matches):
    assert bool(WordIndex([name]).find(word)) == matches


@pytest.mark.parametrize(
    ("word", "corrections"),
    [("haert", ["heart"]), ("hypertenson", ["hypertension"]),
     ("hypotension", []), ("i509", []), ("hat", [])],
)  # fmt: skip
def test_only_a_misspelt_word_is_corrected(word, corrections):
    assert WordIndex(["heart hypertension I50.8 cat"]).corrections(word) == corrections


@pytest.mark.parametrize(
    ("code", "parents"),
    [
        ("I50.22", ["I50", "I50.2"]),
        ("ICD10CM:I5022", ["ICD10CM:I50", "ICD10CM:I502"]),
        ("ICD9CM:E8497", ["ICD9CM:E849"]),
        ("ICD9Proc:3961", ["ICD9Proc:39", "ICD9Proc:396"]),
        ("PheCode:428.1", ["PheCode:428"]),
        ("DIAGNOSIS//ICD//9//4280", ["DIAGNOSIS//ICD//9//428"]),
        ("I10", ["I10"]),
        ("RX:42820", []),
        ("42820", []),  # could be a CPT code
    ],
)
def test_only_an_icd_code_or_a_phecode_has_parents(code, parents):
    assert parent_codes(code, ("icd9",)) == parents


def test_a_search_lists_patterns_and_codes_with_their_patients():
    found = find(search="failure of the heart")
    assert found.select("anchor", "patients").rows() == [
        ("I50*", 62),
        ("I50.9", 40),
        ("I50.2*", 32),
        ("I50.22", 30),
        ("ICD9:428*", 16),
        ("ICD9:428.0", 10),
        ("ICD9:428.22", 8),
        ("I50.23", 4),
    ]
    assert found.row(0) == ("I50*", "Heart failure", "pattern", 62, None, None)
    with pytest.warns(score_ehr.ScoreWarning, match="'haert', so the search used 'heart'"):
        assert find(search="haert failures").equals(found)


@pytest.mark.parametrize(
    ("search", "anchors"),
    [
        ("I50", ["I50*", "I50.9", "I50.2*", "I50.22", "I50.23"]),
        ("i50.2*", ["I50.2*", "I50.22", "I50.23"]),
        ("stroke", ["I63.9"]),  # an inclusion term
        ("other anaemias", ["D64*", "D64.9"]),  # the title of the category
        ("peptide high", ["LAB:7:high"]),
    ],
)
def test_a_search_follows_the_hierarchy(search, anchors):
    assert find(search=search)["anchor"].to_list() == anchors


def test_a_search_that_finds_nothing_says_why():
    with pytest.warns(score_ehr.ScoreWarning, match="No code matches 'gout'. Try"):
        assert score_ehr.find_anchors(COHORT[:, :9], search="gout").columns[0] == "anchor"
    with pytest.warns(score_ehr.ScoreWarning, match="The cohort has no code names"):
        found = score_ehr.find_anchors(COHORT.select("patient_id", "^RX.*$"), search="gout")
    assert found.is_empty()


def test_suggestions_come_from_patients_names_and_categories():
    found = find(like="I50.9", limit=10)
    rows = {row[0]: row[1:] for row in found.select("anchor", "patients", "overlap").rows()}
    assert "I50.9" not in rows
    assert rows["RX:1"] == (65, 35)
    assert rows["LAB:7:high"] == (41, 40)
    assert rows["I50.23"] == (4, 0)
    assert rows["ICD9:428.0"] == (10, 0)


def test_an_alternative_that_no_patient_combines_is_suggested():
    found = find(like="RX:3", limit=2).select("anchor", "overlap", "reason")
    assert sorted(found.rows()) == [("PX:5", 50, "same patients"), ("RX:4", 0, "similar patients")]


@pytest.mark.parametrize(
    ("like", "taken_in"), [("I50*", "I50"), ("LAB:7:high", "LAB:7"), ("LAB:7>800", "LAB:7")]
)
def test_a_pattern_or_lab_anchor_can_be_the_start(like, taken_in):
    anchors = find(like=[like], limit=5)["anchor"]
    assert "RX:1" in anchors
    assert not anchors.str.starts_with(taken_in).any()


def test_training_selects_the_patients_that_were_shown():
    found = pl.concat([find(search="heart failure"), find(like="I50.9", limit=4)])
    assert set(found["kind"]) == {"code", "pattern", "lab"}
    for anchor, patients in found.select("anchor", "patients").rows():
        assert patients_in_training(COHORT, anchor, **OPTIONS) == patients, anchor


@pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")
def test_a_pattern_keeps_to_its_vocabulary_and_counts_a_patient_once():
    codes = [("4280", "ICD9CM"), ("42822", "ICD9CM"), ("42844", "RxNorm")]
    rows = [(f"p{row // 2}", *codes[row // 20]) for row in range(60)]
    events = pl.DataFrame(rows, ["patient_id", "code", "vocabulary_id"], orient="row")
    anchor, patients = score_ehr.find_anchors(events, search="heart failure")[0, ::3].row(0)
    assert (anchor, patients) == ("ICD9CM:428*", 20)
    assert patients_in_training(events, anchor) == 20


@pytest.mark.filterwarnings("ignore::score_ehr.ScoreWarning")
def test_the_code_map_and_ignored_codes_apply_as_in_training():
    code_map = pl.DataFrame({"code": ["I50.9", "ICD9:428.0"], "target": ["HF", "HF"]})
    assert find(search="hf", code_map=code_map)["patients"].to_list() == [50]
    assert find(search="I50", ignore=["I50.9"])["patients"].max() == 32


def test_a_code_that_is_spelt_like_a_lab_anchor_is_a_code():
    cohort = COHORT.rename({"RX:2": "LAB:7:high"})
    found = find(cohort, search="7 high", measurements=["LAB:7"])
    assert found.select("anchor", "kind", "patients").rows() == [("LAB:7:high", "code", 6)]


def test_labels_are_not_read_and_a_pandas_frame_gives_one():
    labelled = COHORT.with_columns(label=pl.lit("not a label")).to_pandas()
    assert list(find(labelled, like="I50.9")["anchor"]) == find(like="I50.9")["anchor"].to_list()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"search": " "}, "Give words to `search` for"),
        ({"like": "J45*"}, "No patient has 'J45"),
        ({"like": "LAB:8:high"}, "needs varying values of 'LAB:8'"),
        ({"search": "heart", "limit": 0}, "limit: "),
    ],
)
def test_a_question_without_an_answer_is_an_error(arguments, message):
    with pytest.raises(score_ehr.CohortError, match=message):
        find(**arguments)


def test_a_search_goes_on_without_an_absent_anchor():
    with pytest.warns(score_ehr.ScoreWarning, match="No patient has 'J45'"):
        assert find(search="I50", anchors=["J45"])["overlap"].is_null().all()


def test_the_service_shows_nothing_about_fewer_than_five_patients():
    found = as_served(search="I50", like=["RX:2"], min_patients=1)["anchors"]
    # I50.9 shares two patients with RX:2. The rare I50.23 still counts in the patterns.
    assert [(row["anchor"], row["patients"], row["overlap"]) for row in found] == [
        ("I50*", 62, 6),
        ("I50.9", 40, None),
        ("I50.2*", 32, 6),
        ("I50.22", 30, 6),
    ]
    # An overlap of 38 would show that two patients with I50.9 lack the chosen anchor.
    assert as_served(search="I50.9", like=["LAB:7>817"])["anchors"][0]["overlap"] is None
    assert "amyloidosis" not in json.dumps(as_served(search="amyloidossis")).lower()
    assert min(row["patients"] for row in as_served(like=["I50.9"], limit=99)["anchors"]) >= 5
    for rare_or_absent in ("E85.4", "J45"):
        with pytest.raises(score_ehr.CohortError, match="Fewer than 5 patients have"):
            as_served(like=[rare_or_absent])


def test_the_command_prints_a_table_or_json(tmp_path):
    COHORT.write_csv(tmp_path / "cohort.csv")

    def run(*flags):
        command = ["anchors", str(tmp_path / "cohort.csv"), "--measurements", "LAB:*", *flags]
        return CliRunner().invoke(cli, command)

    table = run("--search", "heart failure", "--limit", "2").stdout
    assert ["I50*", "62", "Heart", "failure"] in map(str.split, table.splitlines())
    assert "6 more match" in table
    found = json.loads(run("--like", "I50*", "--like", "ICD9:428.0", "--json").stdout)
    assert found["chosen_patients"] == 72
    assert "--search" in run().stderr
    assert run("--search", "x", "--limit", "0").stderr.startswith("Error: --limit: ")
