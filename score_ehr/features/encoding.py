"""Turn codes, lab values and covariates into a model's arrays.

Training cohorts, scored files and single patients are all encoded here, so that they are counted in
the same way.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from model_core.diagnostics import Diagnostic
from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.patient_rows import PatientRows
from score_ehr.counting_rules import CountingRules
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, format_examples, quote
from score_ehr.features.anchor_matching import AnchorRules
from score_ehr.features.code_lookup import CodeLookup, CodeMap
from score_ehr.features.code_vocabularies import NONE, stripped_vocabularies
from score_ehr.features.covariates import Covariate
from score_ehr.features.labs.analyte import Analyte, AnalyteDescription, LabAnchor
from score_ehr.features.labs.encoder import EncodedValues, LabEncoder
from score_ehr.features.labs.patient_results import PatientResults, encode_results
from score_ehr.features.patient import Patient
from score_ehr.io.cells import MAX_COUNT, MISSING
from score_ehr.io.lab_values import ShownValue
from score_ehr.io.read_context import ReadContext
from score_ehr.options import CohortOptions
from score_ehr.spelling import Spellings, fold_column
from score_ehr.vocabularies import vocabulary_of

_MAX_DENSE_CELLS = 8192


@dataclass(slots=True)
class EncodedPatient:
    columns: list[int]  # may repeat: several codes can map to one
    counts: list[float]
    covariates: list[float]
    unknown_codes: list[str]
    warnings: list[Diagnostic]
    presence_counts: tuple[int, int]  # codes with a count: all of them, and the unknown ones
    lab_results: PatientResults | None = None  # their cells are also in `columns` and `counts`


@dataclass(frozen=True)
class EncodedCohort:
    counts: sparse.csr_array  # with a column for each of `Features.columns`
    covariates: NDArray[np.float64]
    unknown_codes: list[str]
    presence_counts: tuple[int, int]  # as for a patient, summed over the rows
    n_codes: int
    lab_values: EncodedValues | None = None

    @property
    def code_counts(self) -> sparse.csr_array:
        """The counts without the columns that describe lab values."""
        return (
            self.counts[:, : self.n_codes] if self.counts.shape[1] > self.n_codes else self.counts
        )


class Features:
    """A model's codes, analytes and covariates, with the rules for matching input to them."""

    def __init__(
        self,
        codes: Sequence[str],
        covariates: Sequence[Covariate],
        code_map: CodeMap,
        patterns: Sequence[str],
        options: CohortOptions,
        counting: CountingRules,
        anchor_rules: AnchorRules | None = None,
    ) -> None:
        self.anchor_rules = anchor_rules
        self.patterns = tuple(patterns)
        self.codes = tuple(codes)
        self.covariates = tuple(covariates)
        self.code_map = code_map
        self.counting = counting
        self.labs: LabEncoder | None = None
        self.columns = self.codes  # the codes, then any columns that describe lab values
        self._tested_once: frozenset[int] = frozenset()
        self._counts_days = options.count_days
        self.code_lookup = CodeLookup(
            codes,
            code_map,
            patterns,
            options.ignore,
            counting,
            anchor_rules,
            options.case_sensitive_codes,
        )
        self.vocabularies = frozenset(map(vocabulary_of, chain(codes, code_map, counting.aliases)))
        self._covariate_names = frozenset(covariate.name for covariate in covariates)

    def with_labs(self, analytes: Sequence[Analyte], anchors: Sequence[LabAnchor]) -> "Features":
        """Return a copy that also uses the values of these analytes."""
        if not analytes:
            return self
        features, columns = copy(self), self.code_lookup.model_columns
        features.labs = LabEncoder(analytes, anchors, self.model_codes)
        features.columns = (*self.codes, *features.labs.column_names)
        features._tested_once = frozenset(
            columns[a.code][0] for a in analytes if not a.counts_tests
        )
        return features

    @property
    def uses_values(self) -> bool:
        return self.labs is not None

    def describe_analytes(self) -> list[AnalyteDescription]:
        return [analyte.describe() for analyte in self.labs.analytes] if self.labs else []

    def values_of(self, encoded: EncodedValues | None, row: int) -> dict[str, ShownValue]:
        """Return the median result of each code that has one in this row."""
        return self.labs.describe(encoded.values.of_row(row)) if self.labs and encoded else {}

    def values_sent(self, patient: EncodedPatient) -> dict[str, ShownValue]:
        results = patient.lab_results
        return self.labs.describe(results.medians) if self.labs and results else {}

    def has_values(self, code: str) -> bool:
        """Whether the model uses the values of an input code."""
        return self.labs is not None and bool(self.labs.analytes_of(code))

    def code_of_each_column(self) -> NDArray[np.intp]:
        """Return the column of the code that each column counts or gives the value of."""
        codes = np.arange(len(self.codes))
        if self.labs is None:
            return codes
        by_analyte = np.array(
            [self.code_lookup.model_columns[a.code][0] for a in self.labs.analytes]
        )
        return np.r_[codes, by_analyte[self.labs.analyte_of_column]]

    @property
    def covariate_columns(self) -> list[str]:
        return [name for covariate in self.covariates for name in covariate.column_names]

    @property
    def covariate_titles(self) -> list[str]:
        """The names of the encoded columns, with any log transform shown, for use in messages."""
        return [
            f"log(1 + {name})" if c.log else name
            for c in self.covariates
            for name in c.column_names
        ]

    def is_known(self, code: str) -> bool:
        return self.code_lookup.is_known(code)

    def model_codes(self, code: str) -> list[str]:
        """Return the model's codes in which an input code is counted."""
        return [self.codes[column] for column in self.code_lookup.columns_of(code)]

    def absent_from(self, codes: Sequence[str]) -> list[str]:
        """Return the model's codes in which none of `codes` is counted, except for patterns."""
        reached = {column for code in codes for column in self.code_lookup.columns_of(code)}
        unreached = (code for column, code in enumerate(self.codes) if column not in reached)
        return [code for code in unreached if code not in self.patterns]

    def encode_cohort(self, cohort: Cohort, context: ReadContext) -> EncodedCohort:
        case_sensitive = context.options.case_sensitive_codes and self.counting.version >= 2
        ignored = set(map(Spellings.of(cohort.codes, case_sensitive).get, context.options.ignore))
        vocabularies = stripped_vocabularies(cohort.codes, cohort.counting.aliases)
        targets = [
            () if c in ignored else self.code_lookup.columns_of(c, vocabularies.get(c, NONE))
            for c in cohort.codes
        ]
        counts, lab_values = cohort.project(targets, len(self.columns)), None
        if self._tested_once:
            counts.data[np.isin(counts.indices, list(self._tested_once))] = 1
        if self.labs and cohort.lab_results:
            lab_values = self.labs.encode_cohort(cohort.lab_results.without(ignored))
            counts += self._value_cells(lab_values, counts.shape[0])
        pairs = zip(cohort.codes, targets, strict=True)
        unknown = [code for code, found in pairs if not found and code not in ignored]
        rows_by_code = dict(
            zip(
                cohort.codes,
                np.bincount(cohort.counts.indices, minlength=len(targets)).tolist(),
                strict=True,
            )
        )
        present_unknown = sum(rows_by_code[code] for code in unknown) + cohort.unread_counts
        present = (
            sum(n for code, n in rows_by_code.items() if code not in ignored) + cohort.unread_counts
        )
        return EncodedCohort(
            counts,
            self.encode_covariates(cohort.patient_rows, context),
            sorted([*unknown, *cohort.unread_columns]),
            (present, present_unknown),
            len(self.codes),
            lab_values,
        )

    def encode_covariates(self, rows: PatientRows, context: ReadContext) -> NDArray[np.float64]:
        columns = [np.empty((len(rows.ids), 0))]
        for covariate in self.covariates:
            column = rows.covariates[covariate.name]
            if covariate.name in rows.derived and not covariate.derived:
                context.warn(CohortWarning.covariate_derived, covariate.derivation_warning)
            columns.append(covariate.encode_column(column, context))
        return np.hstack(columns)

    def _value_cells(self, lab_values: EncodedValues, n_rows: int) -> sparse.csr_array:
        entries, (rows, columns) = lab_values.cells
        places = rows.astype(np.int32), (columns + len(self.codes)).astype(np.int32)
        return sparse.csr_array((entries, places), (n_rows, len(self.columns)))

    def encode_patient(self, patient: Patient) -> EncodedPatient:
        warnings, results = list(patient.warnings), None
        if patient.measurements:
            results = encode_results(patient.measurements, self.labs, warnings)
            patient = self._with_tests_counted(patient, results.tests)
        columns, counts, unknown = self._encode_counts(patient, warnings)
        if self._tested_once:
            columns, counts = _at_most_once(columns, counts, self._tested_once)
        if not counts:
            warnings.append(
                CohortWarning.empty_rows(_empty_record_message(len(patient.counts), len(unknown)))
            )
        covariates = patient.covariates
        if covariates.keys() != self._covariate_names:
            covariates = self._match_covariate_names(covariates, warnings)
        values = []
        for covariate in self.covariates:
            values += covariate.encode_value(covariates[covariate.name], warnings)
        sent = patient.counts
        present = (
            len(sent)
            if len(counts) == len(sent) and not unknown
            else sum(map(_is_present, sent.values()))
        )
        present_unknown = sum(_is_present(sent[code]) for code in unknown) if unknown else 0
        if results is not None:
            first = len(self.codes)
            columns += [first + column for column in results.cells]
            counts += results.cells.values()
        return EncodedPatient(
            columns, counts, values, unknown, warnings, (present, present_unknown), results
        )

    def _with_tests_counted(self, patient: Patient, tests: dict[str, int]) -> Patient:
        """Count the results of any code that has no count of its own."""
        if patient.derivation is not None:  # its counts were made from the same resources
            return patient
        if all(map(patient.counts.get, tests)):
            return patient
        counted = {code for code, count in patient.counts.items() if count}
        if not tests.keys() | counted <= self.code_lookup.model_columns.keys():
            # The two fields may spell a code differently.
            spellings = Spellings.of(counted)
            counted = {code for code in tests if spellings.get(code)}
        uncounted = {
            code: 1 if self._counts_days else number
            for code, number in tests.items()
            if number and code not in counted
        }
        return replace(patient, counts={**patient.counts, **uncounted})

    def _encode_counts(
        self, patient: Patient, warnings: list[Diagnostic]
    ) -> tuple[list[int], list[float], list[str]]:
        """Return the patient's columns, the count for each, and the unknown codes."""
        sent, lookup = patient.counts, self.code_lookup
        counts = list(sent.values())
        # Nearly every request has positive integers for known codes, which needs no Python loop.
        is_simple = not (patient.mapped or lookup.ambiguous) and set(map(type, counts)) == {int}
        if is_simple and all(0 < count <= MAX_COUNT for count in set(counts)):
            with suppress(KeyError):
                return list(map(lookup.single_columns.__getitem__, sent)), counts, []
        if not patient.mapped:
            messages = lookup.ambiguity_warnings([code for code, count in sent.items() if count])
            warnings += [warning_type(message) for warning_type, message in messages.items()]
        columns: list[int] = []
        counts, unknown = [], []
        for code, count in sent.items():
            if type(count) is not int or not 0 <= count <= MAX_COUNT:
                count = parse_count(code, count)
            code_columns = (
                lookup.model_columns.get(code) if patient.mapped else lookup.columns_of(code)
            )
            if not code_columns:
                unknown.append(code)
            elif count:
                columns += code_columns
                counts += [count] * len(code_columns)
        return columns, counts, unknown

    def _match_covariate_names(
        self, sent: Mapping[str, Any], warnings: list[Diagnostic]
    ) -> dict[str, Any]:
        """Rename the covariates to the model's spelling, and check that none is missing."""
        names = {fold_column(name): name for name in self._covariate_names}
        values = {names.get(fold_column(key), key): value for key, value in sent.items()}
        values |= {name: sent[name] for name in self._covariate_names if name in sent}
        for key, value in sent.items():
            if (name := names.get(fold_column(key))) and str(values[name]) != str(value):
                message = f"Covariate {quote(name)} is given twice, with different values."
                raise CohortError(message, f"covariates.{name}")
        if missing := [c.name for c in self.covariates if c.name not in values]:
            raise CohortError(
                f"Covariate missing: {format_examples(missing, 20)}. Send a value, or null to "
                "impute it.",
                f"covariates.{missing[0]}",
            )
        if unused := [name for name in values if name not in self._covariate_names]:
            warnings.append(
                CohortWarning.unused_covariates(
                    f"The model does not use these covariates: {format_examples(unused)}."
                )
            )
        return values

    def stack(self, patients: Sequence[EncodedPatient]) -> NDArray[np.float64] | sparse.csr_array:
        """Stack the patients' inputs as rows. A small batch is dense, because that is faster."""
        if len(patients) * len(self.columns) <= _MAX_DENSE_CELLS:
            rows = np.empty((len(patients), len(self.columns)))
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
            shape=(len(patients), len(self.columns)),
        )
        counts.sum_duplicates()
        return counts


def _at_most_once(
    columns: list[int], counts: list[float], limited: frozenset[int]
) -> tuple[list[int], list[float]]:
    present = limited.intersection(columns)
    if not present:
        return columns, counts
    others = [pair for pair in zip(columns, counts, strict=True) if pair[0] not in present]
    return [j for j, _ in others] + list(present), [n for _, n in others] + [1] * len(present)


def parse_count(code: str, count: Any) -> float:
    """Validate a count. As in a file, a blank is zero, and a number may be given as text."""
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


def _empty_record_message(sent: int, unknown: int) -> str:
    if sent and unknown == sent:
        return "No known code: the model knows none of the codes sent, and scored an empty record."
    return "No known code has a count above zero, so the patient was scored as an empty record."
