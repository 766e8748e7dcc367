"""A model's inputs. Training, files and payloads all become arrays here, so they count alike."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from model_core.diagnostics import Diagnostic
from score_ehr.cohort.cohort import Cohort
from score_ehr.counting_rules import CountingRules
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, format_examples, quote
from score_ehr.features.code_lookup import CodeLookup, CodeMap
from score_ehr.features.covariates import Covariate
from score_ehr.features.patient import Patient
from score_ehr.io.cells import MAX_COUNT, MISSING
from score_ehr.io.context import ReadContext
from score_ehr.options import CohortOptions
from score_ehr.spelling import Spellings, fold_column
from score_ehr.vocabularies import vocabulary_of

DENSE_CELLS = 8192


@dataclass(slots=True)
class EncodedPatient:
    columns: list[int]  # may repeat: several codes can map to one
    counts: list[float]
    covariates: list[float]
    unknown_codes: list[str]
    warnings: list[Diagnostic]
    present: tuple[int, int]  # how many codes have a count, and how many of those are unknown


@dataclass(frozen=True)
class EncodedCohort:
    counts: sparse.csr_array
    covariates: NDArray[np.float64]
    unknown_codes: list[str]
    present: tuple[int, int]  # as for a patient, summed over the rows


class Features:
    def __init__(
        self,
        codes: Sequence[str],
        covariates: Sequence[Covariate],
        code_map: CodeMap,
        patterns: Sequence[str],
        options: CohortOptions,
        counting: CountingRules,
    ) -> None:
        self.patterns = tuple(patterns)
        self.codes = tuple(codes)
        self.covariates = tuple(covariates)
        self.code_map = code_map
        self.counting = counting
        self.book = CodeLookup(
            codes,
            code_map,
            patterns,
            options.ignore,
            counting.aliases,
            options.case_sensitive_codes,
        )
        self.vocabularies = frozenset(map(vocabulary_of, chain(codes, code_map, counting.aliases)))
        self._names = frozenset(covariate.name for covariate in covariates)

    @property
    def covariate_columns(self) -> list[str]:
        return [name for covariate in self.covariates for name in covariate.column_names]

    @property
    def covariate_titles(self) -> list[str]:
        """Names that are true of the encoded values, for messages that quote those."""
        return [
            f"log(1 + {name})" if c.log else name
            for c in self.covariates
            for name in c.column_names
        ]

    def is_known(self, code: str) -> bool:
        return bool(self.book.columns_of(code))

    def meanings(self, code: str) -> list[str]:
        """The model's codes that this one counts in."""
        return [self.codes[column] for column in self.book.columns_of(code)]

    def absent_from(self, codes: Sequence[str]) -> list[str]:
        reached = {column for code in codes for column in self.book.columns_of(code)}
        unreached = (code for column, code in enumerate(self.codes) if column not in reached)
        return [code for code in unreached if code not in self.patterns]

    def encode_cohort(self, cohort: Cohort, context: ReadContext) -> EncodedCohort:
        ignored = set(map(Spellings.of(cohort.codes).get, context.options.ignore))
        targets = [() if c in ignored else self.book.columns_of(c) for c in cohort.codes]
        counts = cohort.project(targets, len(self.codes))
        columns = [np.empty((counts.shape[0], 0))]
        for covariate in self.covariates:
            column = cohort.patient_rows.covariates[covariate.name]
            if covariate.name in cohort.patient_rows.derived and not covariate.derived:
                context.warn(CohortWarning.covariate_derived, covariate.derivation_warning)
            columns.append(covariate.encode_column(column, context))
        unknown = [c for c in cohort.codes if c not in ignored and not self.is_known(c)]
        rows = dict(
            zip(
                cohort.codes,
                np.bincount(cohort.counts.indices, minlength=len(targets)).tolist(),
                strict=True,
            )
        )
        strange = sum(rows[code] for code in unknown) + cohort.unread_counts
        present = sum(n for code, n in rows.items() if code not in ignored) + cohort.unread_counts
        return EncodedCohort(
            counts,
            np.hstack(columns),
            sorted([*unknown, *cohort.unread_columns]),
            (present, strange),
        )

    def encode_patient(self, patient: Patient) -> EncodedPatient:
        warnings = list(patient.warnings)
        columns, counts, unknown = self._encode_counts(patient, warnings)
        if not counts:
            warnings.append(
                CohortWarning.empty_rows(_why_no_counts(len(patient.counts), len(unknown)))
            )
        given = patient.covariates
        if given.keys() != self._names:
            given = self._respell(given, warnings)
        values = []
        for covariate in self.covariates:
            values += covariate.encode_value(given[covariate.name], warnings)
        sent = patient.counts
        present = (
            len(sent)
            if len(counts) == len(sent) and not unknown
            else sum(map(_is_present, sent.values()))
        )
        strange = sum(_is_present(sent[code]) for code in unknown) if unknown else 0
        return EncodedPatient(columns, counts, values, unknown, warnings, (present, strange))

    def _encode_counts(
        self, patient: Patient, warnings: list[Diagnostic]
    ) -> tuple[list[int], list[float], list[str]]:
        """Columns, their counts, and the unknown codes."""
        given, book = patient.counts, self.book
        counts = list(given.values())
        # Nearly every request has positive integers for known codes, which needs no Python loop.
        is_plain = not (patient.mapped or book.two_sided) and set(map(type, counts)) == {int}
        if is_plain and all(0 < count <= MAX_COUNT for count in set(counts)):
            with suppress(KeyError):
                return list(map(book.only_column.__getitem__, given)), counts, []
        if not patient.mapped:
            doubts = book.doubts([code for code, count in given.items() if count])
            warnings += [kind(message) for kind, message in doubts.items()]
        columns: list[int] = []
        counts, unknown = [], []
        for code, count in given.items():
            if type(count) is not int or not 0 <= count <= MAX_COUNT:
                count = parse_count(code, count)
            found = book.own.get(code) if patient.mapped else book.columns_of(code)
            if not found:
                unknown.append(code)
            elif count:
                columns += found
                counts += [count] * len(found)
        return columns, counts, unknown

    def _respell(self, given: Mapping[str, Any], warnings: list[Diagnostic]) -> dict[str, Any]:
        """The covariates under the model's names for them."""
        names = {fold_column(name): name for name in self._names}
        values = {names.get(fold_column(key), key): value for key, value in given.items()}
        values |= {name: given[name] for name in self._names if name in given}
        for key, value in given.items():
            if (name := names.get(fold_column(key))) and str(values[name]) != str(value):
                message = f"Covariate {quote(name)} is given twice, with different values."
                raise CohortError(message, f"covariates.{name}")
        if missing := [c.name for c in self.covariates if c.name not in values]:
            raise CohortError(
                f"Covariate missing: {format_examples(missing, 20)}. Send a value, or null to "
                f"impute it.",
                f"covariates.{missing[0]}",
            )
        if unused := [name for name in values if name not in self._names]:
            warnings.append(
                CohortWarning.unused_covariates(
                    f"The model does not use these covariates: {format_examples(unused)}."
                )
            )
        return values

    def stack(self, patients: Sequence[EncodedPatient]) -> NDArray[np.float64] | sparse.csr_array:
        """The patients' counts as rows. A few are dense, which is quicker to build and score."""
        if len(patients) * len(self.codes) <= DENSE_CELLS:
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


def parse_count(code: str, count: Any) -> float:
    """As in a file, a blank is zero, and it does not matter whether a number is quoted."""
    if count is None or (isinstance(count, str) and count.strip().lower() in MISSING):
        return 0.0
    if isinstance(count, str) and re.fullmatch(r"\s*-?[0-9]+(\.([0-9]{0,2}|[0-9]{4,}))?\s*", count):
        count = float(count)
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


def _is_present(count: Any) -> bool:
    return count > 0 if type(count) is int else parse_count("", count) > 0


def _why_no_counts(sent: int, unknown: int) -> str:
    if sent and unknown == sent:
        return "No known code: the model knows none of the codes sent, and scored an empty record."
    return "No known code has a count above zero, so the patient was scored as an empty record."
