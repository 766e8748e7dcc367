"""What a model learns from lab values, and what it stores of them."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

import score_ehr
from tests.score_ehr.labs.support import (
    A1C,
    ANCHOR,
    CREATININE,
    long,
    result,
    score,
    train,
    wide,
    with_warnings,
)


def auc(model, table=None):
    table = wide(seed=1) if table is None else table
    scores, _ = with_warnings(model.predict, table.drop("truth"))
    return roc_auc_score(table["truth"], scores["gamma"])


def analytes(model):
    return {(a.code, a.unit): a for a in model._trained.features.labs.analytes}


def changed(table, code, every, **cells):
    """Change every nth result of a code in a long table."""
    is_changed = (pl.col("code") == code) & (pl.int_range(pl.len()) % every == 0)
    return table.with_columns(
        pl.when(is_changed).then(new).otherwise(name).alias(name) for name, new in cells.items()
    )


def times(factor):
    return (pl.col("value").cast(pl.Float64) * factor).cast(pl.String)


def test_values_improve_the_ranking_unless_they_are_turned_off(model):
    without, _ = train(wide(), [ANCHOR], lab_values=False)
    assert auc(without) < 0.8 < 0.92 < auc(train(wide(), [ANCHOR])[0]) <= auc(model) + 0.01
    assert score(without, {A1C: result(11)}).gamma == score(without, {A1C: result(5)}).gamma
    assert model.codes == without.codes


def test_the_normal_scores_match_scipy(model):
    values = wide()[CREATININE].drop_nulls().to_numpy()
    expected = stats.norm.ppf((stats.rankdata(values) - 0.5) / len(values))
    analyte = analytes(model)[CREATININE, "mg/dL"]
    is_central = np.abs(expected) < 1.8
    scores = np.interp(values, analyte.values, analyte.scores)
    assert scores[is_central] == pytest.approx(expected[is_central], abs=0.1)


def test_no_stored_point_describes_fewer_than_five_patients():
    # Each value is a power of two, so a mean shows exactly which patients it is made of.
    exponents = np.arange(30)
    table = wide(30).with_columns(pl.Series(CREATININE, 2.0**30 + 2.0**exponents))
    points = analytes(train(table, [ANCHOR])[0])[CREATININE, ""].values
    groups = [
        [size for size in range(1, 31) for first in range(31 - size) if is_mean(point, first, size)]
        for point in points
    ]
    assert len(groups) > 2
    assert all(sizes and min(sizes) >= 5 for sizes in groups)


def is_mean(point, first, size):
    return abs(point - 2.0**30 - np.mean(2.0 ** np.arange(first, first + size))) < 0.02


def test_an_analyte_of_a_few_patients_is_not_stored():
    few = pl.when(pl.int_range(pl.len()) < 9).then(pl.col(CREATININE))
    assert list(analytes(train(wide().with_columns(few))[0])) == [(A1C, "")]


def test_convertible_units_are_merged_and_other_units_are_kept_apart(model):
    table = long(wide())
    merged, warned = train(changed(table, CREATININE, 3, value=times(10), unit=pl.lit("mg/L")))
    assert (analytes(merged), warned) == (analytes(model), {})
    unstated, warned = train(changed(table, CREATININE, 3, unit=None))
    assert (analytes(unstated), warned) == (analytes(model), {})

    for unit in ("µmol/L", None):
        apart, warned = train(changed(table, CREATININE, 3, value=times(88.4), unit=pl.lit(unit)))
        assert list(warned) == ["lab_units_kept_apart"]
        medians = [analytes(apart)[CREATININE, u].value_at(0) for u in ("mg/dL", unit or "")]
        assert medians == pytest.approx([1, 88.4], rel=0.1)
        assert not score(apart, {CREATININE: result(90, unit)}).warnings


@pytest.mark.parametrize("junk", ["9999", "999", "-1", "0", "99.9", "5500", "haemolysed"])
def test_placeholders_and_impossible_values_count_as_no_value(junk):
    every = 80 if junk == "5500" else 12
    table = long(wide())
    spoilt, warned = train(changed(table, A1C, every, value=pl.lit(junk)))
    blank, _ = train(changed(table, A1C, every, value=None))
    assert analytes(spoilt) == analytes(blank)
    assert score(spoilt, {A1C: result(8)}).gamma == score(blank, {A1C: result(8)}).gamma
    assert list(warned) == ([] if junk == "haemolysed" else ["lab_values_left_out"])


def test_zero_and_negative_values_are_real_where_they_are_usual():
    rng = np.random.default_rng(0)
    table = wide().with_columns(
        pl.Series("LOINC:base-excess", rng.normal(0, 3, 400).round()),
        pl.Series("LOINC:eosinophils", rng.exponential(0.3, 400).round(1)),
        pl.Series("LOINC:grade", rng.choice(4, 400, p=[0.7, 0.1, 0.1, 0.1])),
    )
    trained, warned = train(table)
    assert not warned
    sent = {"LOINC:base-excess": -1, "LOINC:eosinophils": 0, "LOINC:grade": 0}
    counted = score(trained, sent).counted["measurements"]
    assert {code: shown["value"] for code, shown in counted.items()} == sent


def test_decimal_commas_give_the_same_model(model, tmp_path):
    table = long(wide()).with_columns(pl.col("value").str.replace(".", ",", literal=True))
    table.write_csv(tmp_path / "labs.csv", separator=";")
    assert analytes(train(table)[0]) == analytes(model)
    scores = [with_warnings(model.predict, t)[0] for t in (tmp_path / "labs.csv", long(wide()))]
    assert scores[0].equals(scores[1])


def test_positive_and_negative_results():
    words = pl.when(pl.col(A1C) >= 6.5).then(pl.lit("Positive")).otherwise(pl.lit("neg"))
    trained, warned = train(wide().with_columns(words.alias(A1C)), [f"{A1C}:positive"])
    assert not warned
    assert [score(trained, {A1C: r}).predicted_label for r in ("neg", "detected", True)] == [
        0,
        1,
        1,
    ]
    mixed = score(trained, {A1C: ["negative", "negative", "positive"]})
    assert mixed.counted["measurements"][A1C] == {"value": "positive", "unit": None}
    assert "cannot be converted" in score(trained, {A1C: 1.0}).warnings[0]


@pytest.mark.parametrize(
    ("anchor", "selected", "not_selected"),
    [
        (f"{A1C}>=6.5", [6.5, [5, 5, 7], ">6.5"], [6.4, "<7", [5, 6]]),
        (f"{A1C} > 6,5 %", [6.6, ">6.5"], [6.5]),
        ("4548-4:HIGH", [11], [6, [5, 5, 11]]),
        (f"{CREATININE}<7 mg/L", [0.69, "<0.7"], [0.7, ">0.6"]),
        (f"{CREATININE}:low", [0.6], [0.9]),
    ],
)
def test_a_lab_anchor_alone_selects_the_patients_beyond_its_limit(anchor, selected, not_selected):
    trained, warned = train(long(wide()), [anchor])
    code = CREATININE if CREATININE in anchor else A1C
    assert (trained.anchors, warned) == ([anchor], {})
    flags = [score(trained, {code: sent}).predicted_label for sent in (*selected, *not_selected)]
    assert flags == [1] * len(selected) + [0] * len(not_selected)


def test_a_weak_lab_anchor_does_little_harm():
    alone, _ = train(wide(), [ANCHOR])
    with_weak, warned = train(wide(), [ANCHOR, f"{CREATININE}>1.2"])
    assert list(warned) == ["weak_lab_anchor"]
    assert auc(with_weak) > auc(alone) - 0.03
    assert not score(with_weak, {A1C: 5.4, CREATININE: 1.5}).predicted_label
    assert "selects no patient" in with_weak.report["anchors"][1]["meaning"]


@pytest.mark.parametrize(
    ("anchors", "options", "message"),
    [
        (["LOINC:1234-5:high"], {}, "needs varying values of 'LOINC:1234-5'"),
        ([f"{A1C}:high"], {"lab_values": False}, "`lab_values` is off"),
        ([f"{A1C}>=48"], {}, "Fewer than 5 patients meet"),
        ([f"{A1C}>=48 mmol/mol"], {}, "which are in: '%'"),
        ([f"{A1C}>1,000"], {}, "without a comma"),
    ],
)
def test_a_lab_anchor_that_cannot_work_is_rejected(anchors, options, message):
    with pytest.raises(score_ehr.CohortError, match=message):
        train(long(wide()), anchors, **options)


def test_a_code_whose_name_looks_like_a_lab_anchor_is_still_a_code():
    trained, _ = train(wide().rename({ANCHOR: "risk:high"}), ["risk:high"])
    assert trained.report["anchors"] == [{"anchor": "risk:high", "codes": ["risk:high"]}]


def test_a_wide_table_of_values_needs_the_option():
    with pytest.raises(score_ehr.CohortError, match="list it in `measurements`"):
        train(wide(), measurements=[])
    with pytest.raises(score_ehr.CohortError, match="'LAB:\\*' in `measurements` matches no"):
        train(wide(), measurements=["LOINC:*", "LAB:*"])


def test_labels_recalibration_sampling_and_saving_work_with_values(tmp_path):
    cohort, anchors = long(wide()), [ANCHOR, f"{A1C}>=6.5"]
    charts = score_ehr.sample(cohort, anchors=anchors, count=60).drop("label")
    charts = charts.join(wide().select("patient_id", label="truth"), "patient_id")
    trained, _ = train(cohort, anchors, patients=charts, cross_validate=True)
    estimate = trained.report["performance"]["auc"]
    assert max(estimate["low"], 0.85) < auc(trained) < estimate["high"]
    labels = wide(seed=1).select("patient_id", label="truth")
    changed_model, _ = with_warnings(trained.recalibrate, long(wide(seed=1)), patients=labels)
    changed_model.save(tmp_path / "a.model")
    loaded = score_ehr.load(tmp_path / "a.model")
    assert (loaded.anchors, loaded.report) == (anchors, changed_model.report)
    assert score(loaded, {A1C: 7}) == score(changed_model, {A1C: 7})
    evaluation, _ = with_warnings(loaded.evaluate, long(wide(seed=1)), patients=labels)
    assert evaluation["auc"]["value"] == pytest.approx(auc(loaded))
