"""Everything in a cohort that could be an anchor, and the patients whom each would select."""

import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from score_ehr.cohort.cohort import Cohort
from score_ehr.errors import CohortError
from score_ehr.features.anchor_search.hierarchy import parent_codes
from score_ehr.features.anchor_selection import select_anchors
from score_ehr.features.code_names import find_code_names
from score_ehr.features.cohort_codes import CohortCodes
from score_ehr.features.icd_names import icd9_lists
from score_ehr.features.labs.anchors import AnchorRequest, select_lab_anchors, split_anchors
from score_ehr.features.labs.encoder import LabEncoder
from score_ehr.features.selection import select_features
from score_ehr.io.cohort_files import File
from score_ehr.io.read_context import ReadContext, ReadLog

Kind = Literal["code", "pattern", "lab"]
Mask = NDArray[np.bool_]
_UNUSED_OPTIONS = ("anchors", "covariates", "log_covariates", "text_covariates")


@dataclass(frozen=True)
class Candidate:
    anchor: str  # as it is written in `anchors`
    kind: Kind
    name: str | None
    code: str  # the code itself, the code that has the values, or the start of the pattern


@dataclass(frozen=True)
class Chosen:
    """The anchors that the user already has."""

    candidates: list[int]  # the positions of the codes and lab anchors that they take in
    patients: Mask


class Catalogue:
    """A cohort's codes and lab anchors. `presence` is a matrix of patients × `candidates`.

    No code is left out for being rare, because a pattern also counts its rare codes.
    """

    def __init__(self, cohort: Cohort, names_file: File | None, context: ReadContext) -> None:
        self._cohort = cohort
        changes = {"min_patients": 1, **{name: [] for name in _UNUSED_OPTIONS}}
        options = context.options.model_copy(update=changes)
        limits = replace(context.limits, max_codes=sys.maxsize)  # a limit on models
        # The warnings of these steps are about training, which will issue them.
        self._quiet = replace(context, options=options, limits=limits, log=ReadLog())
        features = select_features(cohort, self._quiet).features
        encoded = features.encode_cohort(cohort, self._quiet)
        self._labs, self._values = features.labs, encoded.lab_values
        groups = cohort.patient_rows.groups()
        self._patient_of_row = np.arange(cohort.counts.shape[0]) if groups is None else groups
        lab_anchors, tails = self._outer_tenths(set(features.codes))
        self.presence = self._by_patient(sparse.hstack([encoded.code_counts, tails]))
        self.patients = np.diff(self.presence.indptr)

        self.codes = features.codes
        self._patients_by_code = dict(zip(self.codes, self.patients.tolist(), strict=False))
        self._spelling = CohortCodes(self._patients_by_code, cohort, options)
        self.qualified = {code: self._with_vocabulary(code) for code in self.codes}
        icd9 = icd9_lists(self.qualified.values())
        self.parents = {code: parent_codes(self.qualified[code], icd9) for code in self.codes}
        for parents in list(self.parents.values()):
            for depth, parent in enumerate(parents):
                self.parents.setdefault(parent, parents[:depth])
        self.names = find_code_names(list(self.parents), names_file, cohort, context)
        self.candidates = [Candidate(c, "code", self.names.get(c), c) for c in self.codes]
        for code, side in lab_anchors:
            name = self.names.get(code)
            self.candidates.append(
                Candidate(f"{code}:{side}", "lab", name and f"{name} ({side})", code)
            )
        self._positions = {c.anchor: position for position, c in enumerate(self.candidates)}

    @cached_property
    def aliases(self) -> dict[str, list[str]]:
        """The other codes by which the source knows each code."""
        aliases = defaultdict(list)
        for alias, codes in self._cohort.counting.aliases.items():
            for code in codes:
                aliases[code].append(alias)
        return dict(aliases)

    def choose(self, anchors: Sequence[str], context: ReadContext) -> Chosen:
        """Find anchors as training does, with the same warnings."""
        names, requests = split_anchors(anchors, self._cohort)
        codes, positions = self._patients_by_code, []
        if names:
            selected = select_anchors(
                names, self._spelling, self._cohort, context, has_lab_anchors=True
            )
            positions = [self._positions[code] for code in selected.by_code if code in codes]
        patients = self.having_any(positions)
        for code, mask in (self._select_by_value(request, context) for request in requests):
            positions += [j for j, c in enumerate(self.candidates) if c.code == code]
            patients |= mask
        return Chosen(sorted(set(positions)), patients)

    def members(self, candidates: Sequence[Candidate]) -> list[list[int]]:
        """Return the positions that each candidate would take in as an anchor."""
        found: dict[str, set[int]] = {c.anchor: set() for c in candidates}
        code_anchors = [c.anchor for c in candidates if c.kind != "lab"]
        for code, anchors in self._spelling.anchors_by_code(code_anchors).items():
            for anchor in anchors:
                found[anchor].add(self._positions[code])
        for anchor in found.keys() & self._positions.keys():
            # As in training, a code that ends in an asterisk is not a pattern.
            others = set() if anchor.endswith("*") else found[anchor]
            found[anchor] = others | {self._positions[anchor]}
        return [sorted(found[c.anchor]) for c in candidates]

    def patients_of(self, candidate: Candidate, members: Sequence[int]) -> Mask:
        """Return the patients whom a candidate would select, if it were the only anchor."""
        if candidate.kind != "lab":
            return self.having_any(members)
        try:
            return self.choose([candidate.anchor], self._quiet).patients
        except CohortError:  # it selects too few patients to be an anchor
            return self.having_any([])

    def having_any(self, positions: Sequence[int]) -> Mask:
        mask = np.zeros(self.presence.shape[0], bool)
        mask[self.presence[:, list(positions)].indices] = True
        return mask

    def _select_by_value(self, request: AnchorRequest, context: ReadContext) -> tuple[str, Mask]:
        """Return the code of a lab anchor, and the patients whom it selects by itself."""
        labs = self._labs or LabEncoder([], (), lambda code: ())
        results, no_codes = self._cohort.lab_results, np.zeros(len(self._patient_of_row), bool)
        if results and (wanted := labs.analytes_of(request.code)):  # encoding them all is slow
            others = {code for code in results.code_names if labs.analytes_of(code) != wanted}
            results = results.without(others)
        cohort = replace(self._cohort, lab_results=results)
        anchors = select_lab_anchors([request], labs, cohort, no_codes, context)
        assert results is not None  # or the anchor would have been rejected
        rows, columns = labs.with_anchors(anchors).encode_cohort(results).cells[1]
        mask = np.zeros(self.presence.shape[0], bool)
        mask[self._patient_of_row[rows[columns == len(labs.column_names)]]] = True
        return labs.analytes[anchors[0].analyte].code, mask

    def _outer_tenths(self, codes: set[str]) -> tuple[list[tuple[str, str]], sparse.csc_array]:
        """Return the code and side of each lab anchor, and a column of the rows in that tail."""
        n_rows = len(self._patient_of_row)
        if self._labs is None or self._values is None:
            return [], sparse.csc_array((n_rows, 0))
        labs, values, tails = self._labs, self._values.values, self._values.values.tails
        cells = values.rows, 2 * values.analytes + (tails < 0)
        in_tail = sparse.csc_array((np.abs(tails), cells), (n_rows, 2 * len(labs.analytes)))
        anchors: list[tuple[str, str]] = []
        columns: list[int] = []
        # An anchor without a unit means the analyte that the most patients have.
        for code, (analyte, *_) in labs.by_code.items():
            sides = ["positive"] if labs.analytes[analyte].is_qualitative else ["high", "low"]
            for column, side in enumerate(sides, 2 * analyte):
                if f"{code}:{side}" not in codes:  # in `anchors`, a code's name means that code
                    anchors.append((code, side))
                    columns.append(column)
        return anchors, in_tail[:, columns]

    def _by_patient(self, by_row: sparse.sparray) -> sparse.csc_array:
        rows = np.arange(len(self._patient_of_row))
        merge = sparse.csr_array((np.ones(len(rows)), (self._patient_of_row, rows)))
        return sparse.csc_array(merge @ by_row > 0, dtype=float)

    def _with_vocabulary(self, code: str) -> str:
        """Add the vocabulary to a code such as 4280, whose pattern could match other codes."""
        stated = self._spelling.stated(code)
        is_unclear = code[0] in "0123456789EVev" and ":" not in code
        return f"{min(stated)}:{code}" if is_unclear and len(stated) == 1 else code
