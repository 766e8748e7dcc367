"""A model's inputs. Training, files and payloads all become arrays here, so they count alike."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from score_ehr.cohort.cells import MAX_COUNT
from score_ehr.cohort.covariates import Covariate, learn_covariate
from score_ehr.cohort.errors import CohortError, file_error, quote, some
from score_ehr.cohort.records import Cohort, Patient, Reading
from score_ehr.spelling import Spellings, fold_code, fold_column

CodeMap = Mapping[str, Sequence[str]]

DENSE_CELLS = 8192


@dataclass(slots=True)
class EncodedPatient:
    columns: list[int]  # may repeat: several codes can map to one
    counts: list[float]
    covariates: list[float]
    unknown_codes: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class EncodedCohort:
    counts: sparse.csr_array
    covariates: NDArray[np.float64]
    unknown_codes: list[str]


class Features:
    def __init__(
        self, codes: Sequence[str], covariates: Sequence[Covariate], code_map: CodeMap
    ) -> None:
        self.codes = tuple(codes)
        self.covariates = tuple(covariates)
        self.code_map = code_map
        self._names = frozenset(covariate.name for covariate in covariates)
        own = {code: (column,) for column, code in enumerate(codes)}
        mapped = {
            source: tuple(own[target][0] for target in targets if target in own)
            for source, targets in code_map.items()
        }
        # The map comes first, as it did in training.
        self._columns: Spellings[tuple[int, ...]] = Spellings(own | mapped)
        self._only_column = {code: to[0] for code, to in (own | mapped).items() if len(to) == 1}

    @property
    def covariate_columns(self) -> list[str]:
        return [name for covariate in self.covariates for name in covariate.column_names]

    def is_known(self, code: str) -> bool:
        return bool(self._columns.get(code))

    def absent_from(self, codes: Sequence[str]) -> list[str]:
        reached = {column for code in codes for column in self._columns.get(code) or ()}
        return [code for column, code in enumerate(self.codes) if column not in reached]

    def encode_cohort(self, cohort: Cohort, reading: Reading) -> EncodedCohort:
        ignored = set(map(Spellings.of(cohort.codes).get, reading.options.ignore))
        targets = [() if c in ignored else self._columns.get(c) or () for c in cohort.codes]
        counts = _project(cohort.counts, targets, len(self.codes))
        columns = [np.empty((counts.shape[0], 0))]
        for covariate in self.covariates:
            column = cohort.roster.covariates[covariate.name]
            if covariate.name in cohort.roster.derived and not covariate.derived:
                reading.note("covariate_derived", covariate.derivation_warning)
            columns.append(covariate.encode_column(column, reading))
        unknown = [c for c in cohort.codes if c not in ignored and not self.is_known(c)]
        return EncodedCohort(counts, np.hstack(columns), sorted(unknown + cohort.unread_columns))

    def encode_patient(self, patient: Patient) -> EncodedPatient:
        columns, counts, unknown = self._encode_counts(patient.counts)
        warnings = list(patient.warnings)
        if not counts:
            warnings.append(_why_no_counts(len(patient.counts), len(unknown)))
        given = patient.covariates
        if given.keys() != self._names:
            given = self._respell(given, warnings)
        values = []
        for covariate in self.covariates:
            values += covariate.encode_value(given[covariate.name], warnings)
        return EncodedPatient(columns, counts, values, unknown, warnings)

    def _encode_counts(self, given: Mapping[str, Any]) -> tuple[list[int], list[float], list[str]]:
        """Columns, their counts, and the unknown codes."""
        counts = list(given.values())
        # Nearly every request has positive integers for known codes, which needs no Python loop.
        if set(map(type, counts)) == {int} and min(counts) > 0 and max(counts) <= MAX_COUNT:
            with suppress(KeyError):
                return list(map(self._only_column.__getitem__, given)), counts, []
        columns: list[int] = []
        counts, unknown = [], []
        for code, count in given.items():
            if type(count) is not int or not 0 <= count <= MAX_COUNT:
                count = _checked_count(code, count)
            found = self._columns.get(code)
            if not found:
                unknown.append(code)
            elif count:
                columns += found
                counts += [count] * len(found)
        return columns, counts, unknown

    def _respell(self, given: Mapping[str, Any], warnings: list[str]) -> dict[str, Any]:
        """The covariates under the model's names for them."""
        names = {fold_column(name): name for name in self._names}
        values = {names.get(fold_column(key), key): value for key, value in given.items()}
        values |= {name: given[name] for name in self._names if name in given}
        if missing := [c.name for c in self.covariates if c.name not in values]:
            raise CohortError(
                f"Covariate missing: {some(missing, 20)}. Send a value, or null to impute it.",
                f"covariates.{missing[0]}",
            )
        if unused := [name for name in values if name not in self._names]:
            warnings.append(f"The model does not use these covariates: {some(unused)}.")
        return values

    def stack(self, patients: Sequence[EncodedPatient]) -> NDArray[np.float64] | sparse.csr_array:
        """The patients' counts as rows. A few are dense, which is quicker to build and score."""
        if len(patients) == 1 or len(patients) * len(self.codes) <= DENSE_CELLS:
            rows = np.empty((len(patients), len(self.codes)))
            for row, patient in zip(rows, patients, strict=True):
                columns = np.fromiter(patient.columns, np.intp, len(patient.columns))
                values = np.fromiter(patient.counts, np.float64, len(columns))
                row[:] = np.bincount(columns, values, len(row))
            return rows
        counts = sparse.csr_array(
            (
                np.fromiter(chain.from_iterable(p.counts for p in patients), np.float64),
                np.fromiter(chain.from_iterable(p.columns for p in patients), np.int32),
                np.cumsum([0, *(len(p.columns) for p in patients)]),
            ),
            shape=(len(patients), len(self.codes)),
        )
        counts.sum_duplicates()
        return counts


def _checked_count(code: str, count: Any) -> float:
    if isinstance(count, bool) or not isinstance(count, float | Real) or count != count:
        cause = "is not a number"
    elif count < 0:
        cause = "is negative"
    elif not count <= MAX_COUNT:
        cause = f"is over {MAX_COUNT:,}"
    elif count % 1:
        cause = "is fractional, and must be a whole number"
    else:
        return float(count)
    raise CohortError(f"The count of {quote(code)} {cause}.", f"counts.{code}")


def _why_no_counts(sent: int, unknown: int) -> str:
    if sent and unknown == sent:
        return "No known code: the model knows none of the codes sent, and scored an empty record."
    return "No known code has a count above zero, so the patient was scored as an empty record."


def _project(
    counts: sparse.csr_array, targets: Sequence[Sequence[int]], width: int
) -> sparse.csr_array:
    """Add each column of counts to its target columns."""
    columns = np.fromiter(chain.from_iterable(targets), np.int32)
    starts = np.cumsum([0, *map(len, targets)], dtype=np.int32)
    mapping = sparse.csr_array((np.ones(len(columns)), columns, starts), (len(targets), width))
    projected = counts @ mapping
    projected.sort_indices()
    return projected


def learn_features(
    cohort: Cohort, code_map: CodeMap, reading: Reading
) -> tuple[Features, list[int]]:
    """The features of a training cohort, and the columns of its anchors.

    Codes are sorted and those that never occur are dropped, so neither the format of a file nor
    the order of its columns changes the model.
    """
    options = reading.options
    if code_map:  # an ignored code must not reach its targets at scoring either
        sources = filter(None, map(Spellings.of(code_map).get, options.ignore))
        code_map = {**code_map, **dict.fromkeys(sources, ())}
    targets = _mapped_codes(cohort.codes, code_map, reading)
    names = sorted(set(chain.from_iterable(targets)), key=lambda name: (fold_code(name), name))
    position = {name: column for column, name in enumerate(names)}
    counts = cohort.counts
    if code_map:
        counts = _project(counts, [[position[t] for t in found] for found in targets], len(names))
    occurrences = np.bincount(counts.indices, minlength=counts.shape[1])
    rows = dict(zip(names if code_map else cohort.codes, occurrences.tolist(), strict=True))
    anchors = {_find_anchor(anchor, rows) for anchor in options.anchors}
    ignored = set(map(Spellings.of(names).get, options.ignore))
    if clash := ignored.intersection(anchors):
        raise CohortError(f"An anchor cannot be ignored: {some(clash)}.", "config.anchors")
    codes = [
        name
        for name in names
        if name in anchors or (rows[name] >= options.min_patients and name not in ignored)
    ]
    least = "any row" if options.min_patients == 1 else f"{options.min_patients:,} rows"
    if not codes:
        raise file_error("cohort", f"no code occurs in {least}.")
    reading.limits.check("max_codes", len(codes), "cohort")
    if dropped := [
        name for name in names if rows[name] < options.min_patients and name not in anchors
    ]:
        reading.note(
            "rare_codes",
            f"{len(dropped):,} codes are left out, because they do not occur in {least}.",
        )
    covariates = [
        learn_covariate(
            name, cohort.roster.covariates[name], options, name in cohort.roster.derived
        )
        for name in options.covariate_names
    ]
    return Features(codes, covariates, code_map), sorted(map(codes.index, anchors))


def _mapped_codes(codes: list[str], code_map: CodeMap, reading: Reading) -> list[Sequence[str]]:
    if not code_map:
        return [(code,) for code in codes]
    found = list(map(Spellings(code_map).get, codes))
    unmapped = [code for code, targets in zip(codes, found, strict=True) if targets is None]
    drop = reading.options.drop_unmapped
    if len(unmapped) == len(codes):
        if drop or set(codes).isdisjoint(chain.from_iterable(code_map.values())):
            raise file_error(
                "code_map",
                f"it has no code in common with the cohort. It maps {some(code_map)}; "
                f"the cohort has {some(codes)}.",
            )
        reading.note(
            "code_map_unused",
            "The cohort holds the code map's targets and none of its sources, so the map applies "
            "only at scoring. If that is not meant, swap the map's columns.",
        )
    elif unmapped:
        reading.note(
            "unmapped_codes",
            f"The code map does not list {len(unmapped):,} of {len(codes):,} codes, which are "
            f"{'dropped' if drop else 'kept as they are'}: {some(unmapped)}.",
        )
    return [
        targets or (() if drop else (code,)) for code, targets in zip(codes, found, strict=True)
    ]


def _find_anchor(anchor: str, rows: Mapping[str, int]) -> str:
    code = Spellings.of(rows).get(anchor)
    if code is None:
        cause = f"is not one of the cohort's code columns, which include {some(rows)}"
    elif not rows[code]:
        cause = "has a count of zero in every row"
    else:
        return code
    raise CohortError(f"The anchor {quote(anchor)} {cause}.", "config.anchors", column=anchor)
