"""Long tables: the patients file, windows, dates and code maps."""

from datetime import date, datetime

import pytest

from tests.score_ehr.sources.support import as_csv, as_parquet, as_xlsx

EVENTS = "patient_id,code,count\n007,250.10,2\n008,250.1,1\n007,250.10,3\n007,E11.9,1\n"
PATIENTS = "patient_id,label,age\n008,0,40\n007,1,70\n"
COUNTS = [{"250.1": 1}, {"250.10": 5, "E11.9": 1}]


def test_events_are_added_up_in_the_order_of_the_patients_file(files):
    result = files.read(EVENTS, PATIENTS, covariates=["age"])
    assert result.content() == (["008", "007"], [0, 1], COUNTS, [[40], [70]], ["age"])


def test_each_row_counts_once_without_a_count_column(files):
    content = EVENTS.replace("count", "qty")
    result = files.read(content, PATIENTS)
    assert result.counts[1] == {"250.10": 2, "E11.9": 1}
    assert "'qty'" in result.warnings["no_count_column"]
    assert files.read(content, PATIENTS, count_column="qty").counts == COUNTS


def test_other_column_names_can_be_given(files):
    events, patients = EVENTS.replace("patient_id,code", "who,what"), "who,hf\n008,0\n007,1\n"
    assert files.read(events, patients, id="who", code_column="what", label="hf").counts == COUNTS
    assert "code_column" in files.refusal(events, patients, id="who", label="hf").message


def test_a_patient_without_events_has_an_empty_row(files):
    result = files.read(EVENTS, PATIENTS + "009,0,50\n")
    assert result.counts == [*COUNTS, {}]
    assert "1 of 3" in result.warnings["rows_without_events"]


def test_unlisted_patients_are_unlabelled_unless_something_is_missing_for_them(files):
    events = EVENTS + "010,E11.9,4\n"
    result = files.read(events, PATIENTS)
    assert (result.ids, result.labels) == (["008", "007", "010"], [0, 1, -1])
    for config in ({"covariates": ["age"]}, {"listed_only": True}):
        result = files.read(events, PATIENTS, **config)
        assert result.counts == COUNTS
        assert "left out" in result.warnings["unlisted_patients"]


def test_ids_that_lost_their_zeros_are_rejected(files):
    assert "'7' is spelled '007'" in files.refusal(EVENTS, PATIENTS.replace("007", "7")).message
    assert "no id in common" in files.refusal(EVENTS, "id,label\nx,1\n").message


def test_a_joined_table_needs_no_second_file(files):
    joined = "id,label,age,code\n1,1,70,A\n2,0,40,NULL\n1,1,70,A\n3,,50,NA\n"
    result = files.read(joined, covariates=["age"])
    assert (result.labels, result.counts) == ([1, 0, -1], [{"A": 2}, {}, {"NA": 1}])
    error = files.refusal(joined + "1,0,70,B\n", covariates=["age"])
    assert error.row == 6
    assert "differs from an earlier row" in error.message


def test_spellings_of_one_code_are_merged_unless_case_matters(files):
    events = EVENTS + "007,e11.9 ,1\n007,E11.9,1\n"
    result = files.read(events, PATIENTS)
    assert result.counts[1]["E11.9"] == 3
    assert "'e11.9'" in result.warnings["codes_merged"]
    assert files.read(events, PATIENTS, case_sensitive_codes=True).counts[1]["e11.9"] == 1


def test_codes_stored_as_numbers_get_a_warning(files):
    result = files.read(as_xlsx([["id", "code"], ["007", 250.1], ["008", 38]]), PATIENTS)
    assert result.counts == [{"38": 1}, {"250.1": 1}]
    assert "numeric_codes" in result.warnings


def test_rare_and_ignored_codes_are_dropped_but_anchors_stay(files):
    events = EVENTS + "008,E11.9,1\n"
    assert files.read(events, PATIENTS, ignore=["e11.9"]).counts[1] == {"250.10": 5}
    result = files.read(events, PATIENTS, min_patients=2, anchors=["250.1"])
    assert result.counts == [{"250.1": 1, "E11.9": 1}, {"E11.9": 1}]


DAYS = [date(2024, 1, 2), date(2024, 1, 3), date(2024, 1, 3), date(2024, 1, 18), date(2024, 1, 19)]
VISITS = "id,label,index_date\np,1,2024-01-13\np,0,2024-01-20 09:30\n"
WINDOW = {"window_days_before": 10, "window_days_after": 5, "covariates": ["utilization"]}
IN_WINDOW = [{"B": 1, "C": 1, "D": 1}, {"D": 1, "E": 1}]


def dated(days):
    events = zip("ABCDE", days, strict=True)
    return [["id", "code", "date"], *(["p", code, day] for code, day in events)]


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%Y"),
        *("%d%b%Y:00:00:00", "%B %d, %Y", "%a, %d %b %Y 10:00:00 GMT", "%m/%d/%Y 11:59:00 PM"),
        *("%Y-%m-%dT23:59:59.999Z", "%Y-%m-%d 00:30:00+02:00"),
    ],
)
def test_each_visit_counts_its_own_window_with_both_ends(files, spelling):
    result = files.read(as_csv(dated(day.strftime(spelling) for day in DAYS)), VISITS, **WINDOW)
    assert (result.counts, result.covariates) == (IN_WINDOW, [[2], [2]])
    assert (result.summary["rows"], result.summary["patients"]) == (2, 1)


@pytest.mark.parametrize("save", [as_parquet, as_xlsx])
@pytest.mark.parametrize("days", [DAYS, [datetime(*d.timetuple()[:3], 23, 59) for d in DAYS]])
def test_typed_dates(files, save, days):
    assert files.read(save(dated(days)), VISITS, **WINDOW).counts == IN_WINDOW


def test_ambiguous_dates_need_date_order(files):
    events = "id,code,date\np,A,01/01/2024\np,B,01/12/2024\n"
    error = files.refusal(events, VISITS, **WINDOW)
    assert (error.row, error.column) == (3, "date")
    assert "date_order" in error.message
    assert files.read(events, VISITS, date_order="mdy", **WINDOW).counts == [{"B": 1}, {"B": 1}]


@pytest.mark.parametrize("cell", ["45306", "13/01/24", "2024-02-30", "01/14/2024", "soon"])
def test_an_invalid_date_is_rejected(files, cell):
    error = files.refusal(f"id,code,date\np,A,13/01/2024\np,B,{cell}\n", VISITS, **WINDOW)
    assert (error.row, error.column) == (3, "date")


def test_undated_events_are_outside_every_window(files):
    result = files.read(as_csv([*dated(DAYS), ["p", "B", ""]]), VISITS, **WINDOW)
    assert result.counts == IN_WINDOW
    assert result.warnings["undated_events"].startswith("1 events")


def test_a_window_needs_event_dates_and_index_dates(files):
    assert "date_column" in files.refusal(EVENTS, PATIENTS, window_days_before=1).message
    error = files.refusal(as_csv(dated(DAYS)), "id,label\np,1\n", window_days_before=1)
    assert error.field == "config.index_date"


@pytest.mark.parametrize(
    "code_map",
    [
        "icd,phecode\n250.10,DM\ne 11.9,DM\n250.10,Keto\n250.10,dm\nV70,\n",
        "note,target,source\na,DM,250.10\nb,DM,E11.9\nc,Keto,250.10\n",
    ],
)
def test_a_code_map_is_many_to_many(files, code_map):
    result = files.read(EVENTS, PATIENTS, code_map=code_map)
    assert result.counts == [{"250.1": 1}, {"DM": 6, "Keto": 5}]
    assert "'250.1'" in result.warnings["unmapped_codes"]
    assert files.read(EVENTS, PATIENTS, code_map=code_map, drop_unmapped=True).counts[0] == {}


def test_a_code_map_needs_no_header(files):
    result = files.read(EVENTS, PATIENTS, code_map="250.10,250.2\nE11.9,250.2\n")
    assert result.counts[1] == {"250.2": 6}


def test_a_code_map_that_does_not_fit_is_reported(files):
    error = files.refusal(EVENTS, PATIENTS, code_map="icd,phecode\nI50,HF\n")
    assert all(part in error.message for part in ("no code in common", "'I50'", "'250.10'"))
    swapped = files.read(EVENTS, PATIENTS, code_map="phecode,icd\nDM,E11.9\n")
    assert "swap" in swapped.warnings["code_map_unused"]
