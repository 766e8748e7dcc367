"""Select a model's codes from the training cohort, and find its anchors among them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import sparse

from model_core.datatypes import MIN_GROUP_SIZE, TINY_COHORT
from score_ehr.cohort.cohort import Cohort
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import file_error, format_examples
from score_ehr.features.anchor_matching import anchor_stand_ins
from score_ehr.features.anchor_selection import select_anchors
from score_ehr.features.code_lookup import CodeMap
from score_ehr.features.code_mapping import apply_code_map
from score_ehr.features.covariates import learn_covariate
from score_ehr.features.encoding import Features
from score_ehr.features.labs.anchors import AnchorRequest, select_lab_anchors, split_anchors
from score_ehr.features.labs.encoder import LabEncoder
from score_ehr.features.labs.learning import learn_analytes
from score_ehr.io.accounting import ALL_FILES
from score_ehr.io.context import ReadContext
from score_ehr.spelling import Spellings, fold_code


@dataclass(frozen=True)
class SelectedFeatures:
    """`anchors` holds the columns that each anchor adds up. The first has the anchor's name."""

    features: Features
    anchors: list[list[int]]
    rare_codes: list[str]


def select_features(cohort: Cohort, context: ReadContext) -> SelectedFeatures:
    """Select the codes, and learn the analytes and covariates of a model.

    Codes are sorted, and those that never occur are dropped, so that the model does not depend on a
    file's format or column order.
    """
    options, code_map = context.options, cohort.code_map
    case_sensitive = options.case_sensitive_codes
    if code_map:  # an ignored code must not reach its targets at scoring either
        sources = filter(None, map(Spellings.of(code_map, case_sensitive).get, options.ignore))
        code_map = {**code_map, **dict.fromkeys(sources, ())}
    patients = _patients_by_code(cohort, code_map, context)
    ignored = set(map(Spellings.of(patients, case_sensitive).get, options.ignore))
    code_anchors, lab_requests = split_anchors(options.anchors, cohort)
    anchors = select_anchors(code_anchors, patients, cohort, context, bool(lab_requests))
    context.account.skip(ALL_FILES, "codes", sorted(filter(None, ignored)), "listed in `ignore`")
    patients = {code: n for code, n in patients.items() if code not in ignored}
    min_patients = options.min_patients or _default_min_patients(
        patients, cohort.patient_rows.ids.n_unique()
    )
    selected = {code for code, n in patients.items() if n >= min_patients} | anchors.columns
    codes = sorted(selected, key=lambda name: (fold_code(name), name))
    if not codes:
        where = "any row" if min_patients == 1 else f"{min_patients:,} patients"
        raise file_error("cohort", f"no code occurs in {where}.")
    context.limits.check("max_codes", len(codes), "cohort")
    rare = [code for code in patients if code not in selected and code not in anchors.by_code]
    only_in_patterns = [c for c in patients if c not in selected and c in anchors.by_code]
    context.account.use(ALL_FILES, "codes", [code for code in codes if code in patients], "kept")
    context.account.use(
        ALL_FILES, "codes", only_in_patterns, "too rare alone, and counted in an anchor"
    )
    reason = (
        "never above zero" if min_patients == 1 else f"fewer than {min_patients:,} patients have it"
    )
    context.account.skip(ALL_FILES, "codes", rare, reason)
    if rare and options.min_patients:
        context.warn(
            CohortWarning.rare_codes,
            f"{len(rare):,} codes are left out, because fewer than {min_patients:,} patients "
            "have them.",
        )
    covariates = [
        learn_covariate(name, cohort.patient_rows, context) for name in options.covariate_names
    ]
    anchor_columns: dict[str, list[int]] = {}
    for column, code in enumerate(codes):
        if anchor := anchors.by_code.get(code):
            members = anchor_columns.setdefault(anchor, [])
            members.insert(0 if code == anchor else len(members), column)
    aliases = _aliases_of_common_codes(cohort, selected, min_patients, context)
    counting = cohort.counting.model_copy(update={"aliases": aliases})
    features = Features(
        codes, covariates, code_map, anchors.patterns, options, counting, anchors.rules
    )
    _warn_about_ambiguous_targets(features, context)
    selection = SelectedFeatures(features, list(anchor_columns.values()), rare)
    return _with_lab_values(selection, lab_requests, cohort, context)


def _with_lab_values(
    selection: SelectedFeatures, requests: list[AnchorRequest], cohort: Cohort, context: ReadContext
) -> SelectedFeatures:
    features = selection.features

    def model_code(code: str) -> str | None:
        return next((c for c in features.model_codes(code) if c not in features.patterns), None)

    analytes = learn_analytes(cohort, model_code, context)
    anchors = []
    if requests:
        columns = set(chain.from_iterable(selection.anchors))
        is_anchor = [
            not columns.isdisjoint(features.code_lookup.columns_of(c)) for c in cohort.codes
        ]
        has_code_anchor = cohort.counts @ np.array(is_anchor, float) > 0
        encoder = LabEncoder(analytes, (), features.model_codes)
        anchors = select_lab_anchors(requests, encoder, cohort, has_code_anchor, context)
    features = features.with_labs(analytes, anchors)
    context.limits.check("max_codes", len(features.columns), "cohort")
    selecting = [[features.columns.index(a.name)] for a in anchors if a.limit is not None]
    return replace(selection, features=features, anchors=[*selection.anchors, *selecting])


def _aliases_of_common_codes(
    cohort: Cohort, selected: set[str], min_patients: int, context: ReadContext
) -> dict[str, list[str]]:
    """Return the aliases without any rare code, because a model file must not name those."""
    if not cohort.counting.aliases:
        return {}
    common = selected | {
        code
        for code, n in _count_patients(cohort, cohort.codes, cohort.counts).items()
        if n >= min_patients
    }
    common |= anchor_stand_ins(cohort.counting.aliases)  # their source lists only common ones
    aliases = {
        alias: [c for c in codes if c in common]
        for alias, codes in sorted(cohort.counting.aliases.items())
    }
    return {alias: codes for alias, codes in aliases.items() if codes}


def _warn_about_ambiguous_targets(features: Features, context: ReadContext) -> None:
    """Warn about targets of the code map that are also sources with other targets.

    A code that maps to itself and a parent is allowed, because scoring can detect when such input
    has already been mapped.
    """
    code_map = features.code_map
    clashes = [
        c
        for c in features.codes
        if c in features.code_lookup.ambiguous and code_map[c] and c not in code_map[c]
    ]
    if clashes:
        context.warn(
            CohortWarning.ambiguous_code_map,
            f"{len(clashes):,} of the code map's targets are also sources with other targets: "
            f"{format_examples(clashes)}. Callers must then send only source codes. To accept "
            "both, give the targets a prefix such as PheCode:.",
        )


def _default_min_patients(patients: Mapping[str, int], cohort_size: int) -> int:
    """Return the default minimum number of patients for a code.

    A tiny cohort keeps every code, because it would otherwise have none. Its report warns about
    that.
    """
    informative_codes = sum(MIN_GROUP_SIZE <= n < cohort_size for n in patients.values())
    return MIN_GROUP_SIZE if cohort_size >= TINY_COHORT and informative_codes > 1 else 1


def _patients_by_code(cohort: Cohort, code_map: CodeMap, context: ReadContext) -> dict[str, int]:
    """Count the patients who have each code, after applying any code map."""
    names, counts = cohort.codes, cohort.counts
    if code_map:
        targets = apply_code_map(cohort.codes, code_map, context)
        names = sorted(set(chain.from_iterable(targets)))
        position = {name: column for column, name in enumerate(names)}
        counts = cohort.project(
            [[position[t] for t in code_targets] for code_targets in targets], len(names)
        )
    return _count_patients(cohort, names, counts)


def _count_patients(cohort: Cohort, names: list[str], counts: sparse.csr_array) -> dict[str, int]:
    if (groups := cohort.patient_rows.groups()) is not None:
        counts = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups))))) @ counts
    return dict(zip(names, np.bincount(counts.indices, minlength=len(names)).tolist(), strict=True))
