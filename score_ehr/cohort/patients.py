"""A cohort's rows as the patients of a request, for a model that is served elsewhere."""

from collections.abc import Iterator, Mapping
from typing import Any

from score_ehr.cohort.cells import Column, to_flags
from score_ehr.cohort.files import CohortFiles
from score_ehr.cohort.reading import read_cohort
from score_ehr.cohort.records import Cohort, Reading
from score_ehr.cohort.wide import note_absent_codes
from score_ehr.options import CohortOptions, FileOptions
from score_ehr.spelling import Spellings, fold_code


def read_patients(
    files: CohortFiles, stated: FileOptions, inputs: Mapping[str, Any]
) -> tuple[Cohort, Reading, Iterator[dict[str, Any]]]:
    """`inputs` are what the service says that the version expects."""
    covariates = {each["name"]: each["kind"] for each in inputs["covariates"]}
    window = {name: inputs[name] for name in ("window_days_before", "window_days_after")}
    options = CohortOptions(**dict(stated), covariates=list(covariates), **window)
    known = Spellings.of(inputs["codes"])
    patterns = [anchor for anchor in inputs["anchors"] if anchor.endswith("*")]
    starts = tuple(fold_code(pattern[:-1]) for pattern in patterns)
    # The service keeps a code map to itself, so with one, any code may be known.
    reading = Reading(
        options,
        labels="unread",
        is_known=lambda code: (
            bool(inputs["mapped_codes"] or known.get(code)) or fold_code(code).startswith(starts)
        ),
    )
    cohort = read_cohort(files, reading)
    if cohort.layout == "wide" and not inputs["mapped_codes"]:
        note_absent_codes(
            sorted(set(inputs["codes"]) - {*patterns, *map(known.get, cohort.codes)}), reading
        )
    values = {
        name: _values(cohort.roster.covariates[name], kind) for name, kind in covariates.items()
    }
    ignored = set(map(Spellings.of(cohort.codes).get, options.ignore))

    def patients() -> Iterator[dict[str, Any]]:
        counts = cohort.counts
        for row, patient_id in enumerate(cohort.roster.ids):
            cells = slice(counts.indptr[row], counts.indptr[row + 1])
            codes = (cohort.codes[column] for column in counts.indices[cells])
            pairs = zip(codes, counts.data[cells].tolist(), strict=True)
            yield {
                "patient_id": patient_id,
                "counts": {code: int(count) for code, count in pairs if code not in ignored},
                "covariates": {name: column[row] for name, column in values.items()},
            }

    return cohort, reading, patients()


def _values(column: Column, kind: str) -> list[Any]:
    """Numbers are read here, where the file's decimal mark is known. The service does the rest."""
    if kind == "category":
        return column.text.to_list()
    pairs = zip(to_flags(column), column.text, strict=True)
    return [text if number is None else number for number, text in pairs]
