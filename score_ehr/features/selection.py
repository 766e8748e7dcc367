"""Which codes a training cohort gives its model, and which of them are anchors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import sparse

from model_core.datatypes import SMALLEST_GROUP, TINY_COHORT
from score_ehr.cohort.cohort import Cohort
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, file_error, format_examples, quote
from score_ehr.features.code_lookup import CodeMap
from score_ehr.features.code_mapping import mapped_codes
from score_ehr.features.covariates import learn_covariate
from score_ehr.features.encoding import Features
from score_ehr.io.accounting import ALL_FILES
from score_ehr.io.context import ReadContext
from score_ehr.spelling import Spellings, fold_code, starts_with


@dataclass(frozen=True)
class SelectedFeatures:
    """`anchors` holds the columns that each anchor adds up. The first bears the anchor's name."""

    features: Features
    anchors: list[list[int]]
    rare_codes: list[str]


def select_features(cohort: Cohort, context: ReadContext) -> SelectedFeatures:
    """Codes are sorted and those that never occur are dropped, so neither the format of a file nor
    the order of its columns changes the model."""
    options, code_map = context.options, cohort.code_map
    if code_map:  # an ignored code must not reach its targets at scoring either
        sources = filter(None, map(Spellings.of(code_map).get, options.ignore))
        code_map = {**code_map, **dict.fromkeys(sources, ())}
    patients = _patients_by_code(cohort, code_map, context)
    ignored = set(map(Spellings.of(patients).get, options.ignore))
    named, patterns = _find_anchors(options.anchors, patients, ignored)
    context.account.skip(ALL_FILES, "codes", sorted(filter(None, ignored)), "listed in `ignore`")
    patients = {code: n for code, n in patients.items() if code not in ignored}
    least = options.min_patients or _usual_least(patients, cohort.patient_rows.ids.n_unique())
    kept = {code for code, n in patients.items() if n >= least} | named | set(patterns)
    codes = sorted(kept, key=lambda name: (fold_code(name), name))
    if not codes:
        where = "any row" if least == 1 else f"{least:,} patients"
        raise file_error("cohort", f"no code occurs in {where}.")
    context.limits.check("max_codes", len(codes), "cohort")
    rare = [code for code in patients if code not in kept and not _first_match(code, patterns)]
    summed = [code for code in patients if code not in kept and _first_match(code, patterns)]
    context.account.use(ALL_FILES, "codes", [code for code in codes if code in patients], "kept")
    context.account.use(ALL_FILES, "codes", summed, "too rare alone, and counted in an anchor")
    too_rare = "never above zero" if least == 1 else f"fewer than {least:,} patients have it"
    context.account.skip(ALL_FILES, "codes", rare, too_rare)
    if rare and options.min_patients:
        context.warn(
            CohortWarning.rare_codes,
            f"{len(rare):,} codes are left out, because fewer than {least:,} patients have them.",
        )
    covariates = [
        learn_covariate(name, cohort.patient_rows, context) for name in options.covariate_names
    ]
    anchors: dict[str, list[int]] = {}
    for column, code in enumerate(codes):
        if anchor := _first_match(code, patterns) or (code in named and code):
            members = anchors.setdefault(anchor, [])
            members.insert(0 if code == anchor else len(members), column)
    aliases = _safe_aliases(cohort, kept, least, context)
    counting = cohort.counting.model_copy(update={"aliases": aliases})
    features = Features(codes, covariates, code_map, patterns, options, counting)
    _note_two_sided(features, context)
    return SelectedFeatures(features, list(anchors.values()), rare)


def _safe_aliases(
    cohort: Cohort, kept: set[str], least: int, context: ReadContext
) -> dict[str, list[str]]:
    """An alias names its codes, so it may not name one that the model leaves out as rare."""
    if not cohort.counting.aliases:
        return {}
    common = kept | {
        code for code, n in _patients(cohort, cohort.codes, cohort.counts).items() if n >= least
    }
    aliases = {
        alias: [c for c in codes if c in common]
        for alias, codes in sorted(cohort.counting.aliases.items())
    }
    return {alias: codes for alias, codes in aliases.items() if codes}


def _note_two_sided(features: Features, context: ReadContext) -> None:
    """A roll-up that keeps the code itself is no mistake, and scoring can see when it is resent."""
    code_map = features.code_map
    clashes = [
        c
        for c in features.codes
        if c in features.book.two_sided and code_map[c] and c not in code_map[c]
    ]
    if clashes:
        context.warn(
            CohortWarning.ambiguous_code_map,
            f"{len(clashes):,} of the code map's targets are also sources with other targets: "
            f"{format_examples(clashes)}. Callers must then send sources only. Give the targets "
            f"a prefix, "
            "such as PheCode:, and either side can be sent.",
        )


def _usual_least(patients: Mapping[str, int], cohort_size: int) -> int:
    """A tiny cohort keeps every code, or it would have none. Its report warns of that."""
    telling = sum(SMALLEST_GROUP <= n < cohort_size for n in patients.values())
    return SMALLEST_GROUP if cohort_size >= TINY_COHORT and telling > 1 else 1


def _patients_by_code(cohort: Cohort, code_map: CodeMap, context: ReadContext) -> dict[str, int]:
    names, counts = cohort.codes, cohort.counts
    if code_map:
        targets = mapped_codes(cohort.codes, code_map, context)
        names = sorted(set(chain.from_iterable(targets)))
        position = {name: column for column, name in enumerate(names)}
        counts = cohort.project([[position[t] for t in found] for found in targets], len(names))
    return _patients(cohort, names, counts)


def _patients(cohort: Cohort, names: list[str], counts: sparse.csr_array) -> dict[str, int]:
    if (groups := cohort.patient_rows.groups()) is not None:
        counts = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups))))) @ counts
    return dict(zip(names, np.bincount(counts.indices, minlength=len(names)).tolist(), strict=True))


def _find_anchors(
    given: Sequence[str], patients: Mapping[str, int], ignored: set[str | None]
) -> tuple[set[str], list[str]]:
    """The codes named, and the patterns, without any that a wider pattern takes in."""
    spellings, named, patterns = Spellings.of(patients), set(), {}
    for anchor in given:
        code = spellings.get_loosely(anchor)
        if code is not None and code in ignored:
            raise CohortError(f"An anchor cannot be ignored: {quote(code)}.", "config.anchors")
        # ICD-10 has codes that end in an asterisk, so a code as it stands comes first.
        if code is None and fold_code(anchor).endswith("*") and fold_code(anchor) != "*":
            patterns[fold_code(anchor)] = anchor.strip()
            matches = (
                c
                for c, n in patients.items()
                if n and c not in ignored and _first_match(c, [anchor])
            )
            cause = (
                None
                if any(matches)
                else f"matches none of the cohort's codes, which include "
                f"{format_examples(patients)}"
            )
        elif code is None:
            cause = (
                f"is not one of the cohort's code columns, which include "
                f"{format_examples(patients)}"
            )
        else:
            named.add(code)
            cause = None if patients[code] else "has a count of zero in every row"
        if cause:
            raise CohortError(
                f"The anchor {quote(anchor)} {cause}.", "config.anchors", column=anchor
            )
    widest_first = sorted(patterns.values(), key=lambda pattern: len(fold_code(pattern)))
    return named, [each for each in widest_first if _first_match(each, widest_first) == each]


def _first_match(code: str, patterns: Sequence[str]) -> str | None:
    return next((each for each in patterns if starts_with(code, each)), None)
