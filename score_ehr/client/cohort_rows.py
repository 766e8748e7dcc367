"""Turn a cohort's rows into the patients of a request, for a model that a service hosts."""

from collections.abc import Iterator, Mapping
from typing import Any

from score_ehr.cohort.cohort import Cohort
from score_ehr.cohort.lab_results import LabResults
from score_ehr.counting_rules import CountingRules
from score_ehr.diagnostics import CohortWarning
from score_ehr.features.anchor_matching import AnchorRules
from score_ehr.features.code_lookup import CodeLookup
from score_ehr.features.covariates import covariate_numbers
from score_ehr.io.cells import Column
from score_ehr.io.cohort_files import CohortFiles
from score_ehr.io.lab_values import ShownValue
from score_ehr.io.read_context import ReadContext, TrainedInputs
from score_ehr.options import CohortOptions, FileOptions
from score_ehr.sources.wide.source import warn_of_absent_codes
from score_ehr.spelling import Spellings
from score_ehr.vocabularies import vocabulary_of
from score_ehr.workflows.read_cohort import read_cohort

_COUNTING_OPTIONS = ("window_days_before", "window_days_after", "count_days", "time_zone")


def read_patients(
    files: CohortFiles, file_options: FileOptions, inputs: Mapping[str, Any]
) -> tuple[Cohort, ReadContext, Iterator[dict[str, Any]]]:
    """Read a cohort for a remote model. `inputs` are the version's expected inputs, as JSON."""
    covariates = {covariate["name"]: covariate["kind"] for covariate in inputs["covariates"]}
    # A service of release 0.1.0 reports only the window.
    counting_options = {
        name: inputs[name] for name in _COUNTING_OPTIONS if inputs.get(name) is not None
    }
    rules = AnchorRules(**inputs["anchor_rules"]) if inputs.get("anchor_rules") else None
    # A dump hides the queries in `sources`.
    stated = file_options.model_dump(exclude_defaults=True) | {"sources": file_options.sources}
    stated.setdefault("measurements", inputs.get("measurement_columns", []))
    options = CohortOptions(
        **counting_options | stated,
        covariates=list(covariates),
        anchors=list(rules.columns) if rules else [],
        case_sensitive_codes=inputs.get("case_sensitive_codes", False),
    )
    known = Spellings.of(inputs["codes"])
    patterns = [anchor for anchor in inputs["anchors"] if anchor.endswith("*")]
    counting = CountingRules(**inputs.get("counting", {}), **inputs.get("more_counting", {}))
    lookup = CodeLookup(
        inputs["codes"], {}, patterns, [], counting, rules, options.case_sensitive_codes
    )

    def is_known(code: str) -> bool:
        # The service does not reveal its code map, so with one, any code may be known.
        return bool(inputs["mapped_codes"]) or lookup.is_known(code)

    vocabularies = frozenset(map(vocabulary_of, inputs["codes"]))
    analytes = Spellings.of(analyte["code"] for analyte in inputs.get("measurements", ()))
    trained = TrainedInputs(
        counting,
        is_known,
        vocabularies,
        uses_values=bool(inputs.get("measurements")),
        has_values=lambda code: analytes.get(code) is not None,
    )
    context = ReadContext(options, labels="unread", trained=trained)
    cohort = read_cohort(files, context)
    if cohort.is_precounted and not inputs["mapped_codes"]:
        warn_of_absent_codes(
            sorted(set(inputs["codes"]) - {*patterns, *map(known.get_loosely, cohort.codes)}),
            context,
        )
    if options.count_days and inputs["mapped_codes"] and not cohort.is_precounted:
        context.warn(
            CohortWarning.count_days_before_map,
            "Codes on the same day that the service maps to the same target are counted "
            "separately, but in training they counted once. Score the file as a job instead.",
        )
    values = {
        name: _covariate_values(cohort.patient_rows.covariates[name], kind)
        for name, kind in covariates.items()
    }
    ignored = set(map(Spellings.of(cohort.codes).get, options.ignore))

    def patients() -> Iterator[dict[str, Any]]:
        counts, results = cohort.counts, cohort.lab_results and cohort.lab_results.without(ignored)
        for row, patient_id in enumerate(cohort.patient_rows.ids):
            cells = slice(counts.indptr[row], counts.indptr[row + 1])
            codes = (cohort.codes[column] for column in counts.indices[cells])
            pairs = zip(codes, counts.data[cells].tolist(), strict=True)
            patient = {
                "patient_id": patient_id,
                "counts": {code: int(count) for code, count in pairs if code not in ignored},
                "covariates": {name: column[row] for name, column in values.items()},
            }
            # A service whose model uses no values may be of a release that rejects this field.
            if results and (measurements := _measurements(results, row)):
                patient["measurements"] = measurements
            yield patient

    return cohort, context, patients()


def _measurements(results: LabResults, row: int) -> dict[str, list[ShownValue]]:
    by_code: dict[str, list[ShownValue]] = {}
    for code, shown, _ in results.of_row(row):
        by_code.setdefault(code, []).append(shown)
    return by_code


def _covariate_values(column: Column, kind: str) -> list[Any]:
    """Parse numbers here, where the file's decimal mark is known. Other text is sent unchanged."""
    if kind == "category":
        return column.text.to_list()
    pairs = zip(covariate_numbers(column), column.text, strict=True)
    return [text if number is None else number for number, text in pairs]
