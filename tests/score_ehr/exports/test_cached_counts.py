"""Counts from the cache give the same cohort, warnings and account as reading the files again."""

import hashlib
import random
from dataclasses import is_dataclass, replace
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from scipy import sparse

from score_ehr.cohort import windows
from score_ehr.cohort.cohort import Cohort
from score_ehr.errors import CohortError
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.input_usage import Account
from score_ehr.io.read_context import ReadContext
from score_ehr.options import TrainingConfig
from score_ehr.persistence.cohort_cache import CohortCache, StoredFiles
from score_ehr.workflows import cached_counts
from score_ehr.workflows.inspect import inspect_files
from score_ehr.workflows.read_cohort import read_cohort
from score_ehr.workflows.scoring_input import read_for_scoring
from tests.score_ehr.exports import clinic
from tests.score_ehr.sources.support import as_csv

PERSONS = clinic.people(8, seed=5)
CHANGES = [
    {},
    clinic.WINDOW,
    {"window_days_before": 30},
    {"count_days": True},
    {"covariates": ["age", "female"]},
    {"log_covariates": ["utilization"]},
    {"subgroups": ["site"]},
    {"anchors": [clinic.ANCHOR]},
    {"ignore": [clinic.DRUG]},
    {"label": "verdict"},
    {"listed_only": True},
    {"time_zone": clinic.ZONE},
    {"min_patients": 3, "prevalence": 0.2},
]


def as_wide(persons, folder, varied=frozenset()):
    rows = [["patient_id", "age", "female", "utilization", *clinic.CODES]]
    for person in persons:
        counts, covariates = person.expected()
        rows.append([person.id, *covariates.values(), *(counts[code] for code in clinic.CODES)])
    return CohortFiles(clinic.save(folder / "wide.csv", as_csv(rows)))


def as_tables(persons, folder, varied=frozenset()):
    events = clinic.events(persons)
    for name, day, part in (("diagnoses", "date", events[::2]), ("drugs", "start", events[1::2])):
        rows = [["patient_id", day, "code"], *([p.id, when, code] for p, when, code in part)]
        clinic.save(folder / "export" / f"{name}.csv", as_csv(rows))
    clinic.labels(persons, folder / "export" / "patients.csv", demographics=True)
    return CohortFiles(folder / "export")


WRITERS = {"wide": as_wide, "tables": as_tables, **clinic.WRITERS}


def random_charts(rng):
    columns = rng.choice([["label"], ["verdict"], ["label", "site"], ["label", "utilization"]])
    rows = [[p.id, *(rng.randrange(2) for _ in columns)] for p in rng.choices(PERSONS, k=4)]
    return as_csv([[rng.choice(["patient_id", "id"]), *columns], *rows]).encode()


def comparable(value):
    if isinstance(value, Cohort):  # its reviews are in no particular order
        return comparable(vars(value) | {"reviews": sorted(value.reviews.items())})
    if is_dataclass(value):
        return comparable(vars(value))
    if isinstance(value, Account):
        return value.entries()
    if isinstance(value, dict):
        return [(key, comparable(item)) for key, item in value.items()]
    if isinstance(value, tuple):
        return tuple(map(comparable, value))
    if isinstance(value, sparse.csr_array):
        return comparable(value.toarray())
    if isinstance(value, np.ndarray | pl.Series):
        return value.dtype, repr(np.asarray(value).tolist())
    return value


class Store:
    """Holds the entries in a folder, and notes whether the last action wrote one."""

    def __init__(self, folder):
        self.kept, self.new = folder / "kept", folder / "new"
        self.kept.mkdir()
        self.new.mkdir()

    def run(self, action, files, model=None):
        digest = model and hashlib.sha256(model.to_bytes()).hexdigest()
        cache = CohortCache(self.kept.joinpath, self.new, digest)
        result = action(StoredFiles(**vars(files), sha256=files.digests(), cache=cache))
        self.has_counted = bool(
            [path.replace(self.kept / path.name) for path in self.new.iterdir()]
        )
        return result


def reading(config, labels="optional", model=None, limits=None):
    def action(files):
        context = ReadContext(config, limits or ReadLimits(), labels)
        try:
            if model is None:
                return comparable((read_cohort(files, context), context.log))
            data = read_for_scoring(model, files, config, labels=labels)
            return comparable((data.cohort, data.context.log))
        except CohortError as error:
            return error.message, comparable(context.log)

    return action


@pytest.mark.parametrize("layout", WRITERS)
@pytest.mark.slow
def test_any_sequence_of_actions_gives_what_reading_again_gives(tmp_path, trained, layout):
    rng, store = random.Random(layout), Store(tmp_path)
    written = WRITERS[layout](PERSONS, tmp_path, {"shards", "copies", "utc", "icd"})
    models = [None, None, None, trained("long"), trained("long", window_days_before=30)]
    for change in CHANGES:
        model, labels = rng.choice(models), rng.choice(["optional", "required", "unread"])
        action = reading(TrainingConfig(**change | rng.choice(CHANGES)), labels, model)
        # The files without charts come last, so that they could be given the wrong entry.
        for charts in (random_charts(rng), None):
            files = replace(written, charts=charts)
            expected = action(files)
            assert store.run(action, files, model) == expected
            if store.has_counted:
                assert (store.run(action, files, model), store.has_counted) == (expected, False)
    assert len(list(store.kept.iterdir())) >= 4


@pytest.mark.slow
@pytest.mark.parametrize("layout", WRITERS)
def test_new_charts_and_options_of_the_fit_need_no_new_count(tmp_path, layout):
    store, files = Store(tmp_path), WRITERS[layout](PERSONS, tmp_path, {"copies"})
    config = TrainingConfig(anchors=[clinic.ANCHOR])
    first = store.run(lambda stored: inspect_files(stored, config), files)
    assert (first, store.has_counted) == (inspect_files(files, config), True)

    files = replace(files, charts=f"patient_id,label\n{PERSONS[0].id},1\n".encode())
    action = reading(config.model_copy(update={"seed": 1, "prevalence": 0.1, "min_patients": 2}))
    assert (store.run(action, files), store.has_counted) == (action(files), False)


def test_other_files_and_lower_limits_are_not_given_the_entry(tmp_path):
    store, files = Store(tmp_path), clinic.as_long(PERSONS, tmp_path)
    action, limited = (reading(TrainingConfig(), limits=ReadLimits(max_rows=n)) for n in (8, 7))
    store.run(action, files)
    assert "over the limit" in store.run(limited, files)[0]

    files = replace(files, patients=clinic.labels(PERSONS[:4], tmp_path / "fewer.csv"))
    assert store.run(action, files) == action(files)


def test_the_warning_of_unfinished_windows_follows_the_date(tmp_path, monkeypatch):
    store, files = Store(tmp_path), clinic.as_long(PERSONS, tmp_path)
    action = reading(TrainingConfig(window_days_after=30))
    # The dates first look shifted, then the windows are unfinished, and then they have ended.
    for days, is_warned, has_counted in [
        (-1830, 0, 1),
        (-1820, 1, 1),
        (0, 1, 1),
        (0, 1, 0),
        (40, 0, 1),
        (41, 0, 0),
    ]:

        class Calendar(date):
            @classmethod
            def today(cls, day=clinic.INDEX + timedelta(days)):
                return day

        for module in (windows, cached_counts):
            monkeypatch.setattr(module, "date", Calendar)
        result = store.run(action, files)
        assert ("window_not_over" in repr(result), store.has_counted) == (is_warned, has_counted)
