"""Select a model's features: those of its cohort, and the columns that its anchors add."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from score_ehr.cohort.cohort import Cohort
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import format_examples
from score_ehr.features.anchor_selection import SelectedAnchors, select_anchors
from score_ehr.features.encoding import Features
from score_ehr.features.labs.anchors import select_lab_anchors, split_anchors
from score_ehr.features.labs.encoder import LabEncoder
from score_ehr.features.shared import (
    CodeCensus,
    SharedFeatures,
    counting_for,
    in_model_order,
    select_shared_features,
)
from score_ehr.io.input_usage import ALL_FILES
from score_ehr.io.read_context import ReadContext


@dataclass(frozen=True)
class SelectedFeatures:
    """`anchors` holds the columns that each anchor adds up. The first has the anchor's name."""

    features: Features
    anchors: list[list[int]]
    rare_codes: list[str]


def select_features(cohort: Cohort, context: ReadContext) -> SelectedFeatures:
    """Select the codes, and learn the analytes and covariates of a model."""
    census = CodeCensus(cohort, context)
    return add_anchors(select_shared_features(census, context), census, context)


def add_anchors(
    shared: SharedFeatures, census: CodeCensus, context: ReadContext
) -> SelectedFeatures:
    """Find the anchors, and add the columns that only they need."""
    cohort, options = census.cohort, context.options
    code_anchors, lab_requests = split_anchors(options.anchors, cohort)
    anchors = select_anchors(code_anchors, census.codes, cohort, context, bool(lab_requests))
    codes = in_model_order({*shared.codes, *anchors.columns})
    if not codes:
        raise census.no_common_code()
    rare = _account_for_codes(codes, anchors, census, context)
    anchor_columns: dict[str, list[int]] = {}
    for column, code in enumerate(codes):
        if anchor := anchors.by_code.get(code):
            members = anchor_columns.setdefault(anchor, [])
            members.insert(0 if code == anchor else len(members), column)
    counting = counting_for(census, codes)
    features = Features(
        codes,
        shared.covariates,
        shared.code_map,
        anchors.patterns,
        options,
        counting,
        anchors.rules,
    )
    _warn_about_ambiguous_targets(features, context)
    groups, lab_anchors = list(anchor_columns.values()), []
    if lab_requests:
        columns, lookup = set(chain.from_iterable(groups)), features.code_lookup
        is_anchor = [not columns.isdisjoint(lookup.columns_of(code)) for code in cohort.codes]
        has_code_anchor = cohort.counts @ np.array(is_anchor, float) > 0
        encoder = LabEncoder(shared.analytes, (), features.model_codes)
        lab_anchors = select_lab_anchors(lab_requests, encoder, cohort, has_code_anchor, context)
    features = features.with_labs(shared.analytes, lab_anchors)
    context.limits.check("max_codes", len(features.columns), "cohort")
    groups += [[features.columns.index(a.name)] for a in lab_anchors if a.limit is not None]
    return SelectedFeatures(features, groups, rare)


def _account_for_codes(
    codes: list[str], anchors: SelectedAnchors, census: CodeCensus, context: ReadContext
) -> list[str]:
    """Record what became of each of the cohort's codes, and return those that are too rare."""
    account, patients, min_patients = context.account, census.patients, census.min_patients
    selected = set(codes)
    others = [code for code in patients if code not in selected]
    rare = [code for code in others if code not in anchors.by_code]
    only_in_patterns = [code for code in others if code in anchors.by_code]
    account.use(ALL_FILES, "codes", [code for code in codes if code in patients], "kept")
    account.use(ALL_FILES, "codes", only_in_patterns, "too rare alone, and counted in an anchor")
    reason = (
        "never above zero" if min_patients == 1 else f"fewer than {min_patients:,} patients have it"
    )
    account.skip(ALL_FILES, "codes", rare, reason)
    if rare and context.options.min_patients:
        context.warn(
            CohortWarning.rare_codes,
            f"{len(rare):,} codes are left out, because fewer than {min_patients:,} patients "
            "have them.",
        )
    return rare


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
