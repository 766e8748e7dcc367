"""Find the anchors among a training cohort's codes, and warn of any that may select wrongly."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, combinations

from score_ehr.cohort.cohort import Cohort
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, format_examples, quote
from score_ehr.features.anchor_matching import (
    AnchorRules,
    is_pattern,
)
from score_ehr.features.code_vocabularies import (
    DIAGNOSES,
    NONE,
    PROCEDURES,
    agree,
    likely_vocabularies,
)
from score_ehr.features.cohort_codes import CohortCodes
from score_ehr.features.icd_names import is_billable
from score_ehr.io.read_context import ReadContext
from score_ehr.spelling import CODE_LIST, fold_code, may_be_non_icd
from score_ehr.vocabularies import vocabulary_of

# A longer list is added up as one anchor. A few charts cannot fit a weight for each of its codes,
# and the model must not name those that are rare.
MAX_SEPARATE_ANCHORS = 50
_MAX_NAMED_ABSENT = 50

Matches = dict[str, list[str]]  # the cohort's codes that each anchor takes in


@dataclass(frozen=True)
class SelectedAnchors:
    by_code: dict[str, str]  # the anchor that each code or pattern is added to
    columns: set[str]  # the codes and patterns that have a column, however rare they are
    patterns: list[str]
    rules: AnchorRules


def select_anchors(
    names: Sequence[str],
    codes: CohortCodes,
    cohort: Cohort,
    context: ReadContext,
    has_lab_anchors: bool,
) -> SelectedAnchors:
    anchors = list(dict.fromkeys(anchor.strip() for anchor in names))
    if not anchors:
        return SelectedAnchors({}, set(), [], codes.rules)
    is_list = len(anchors) > MAX_SEPARATE_ANCHORS
    # ICD-10 has codes that end in an asterisk, so an exact match takes precedence.
    matchable = [a for a in anchors if not is_pattern(a) or codes.spellings.get(a) is None]
    by_code = codes.anchors_by_code(matchable)
    matches: Matches = {anchor: [] for anchor in matchable}
    for code, found in by_code.items():
        for anchor in found:
            matches[anchor].append(code)
    matches = {anchor: found for anchor, found in matches.items() if found}
    named = _by_name([anchor for anchor in anchors if anchor not in matches], codes, is_list)
    named |= _by_alias(matchable, matches | named, codes, context)

    _warn_of_several_vocabularies(matches, codes, is_list, context)
    _warn_of_undotted_codes(matchable, matches | named, codes, context)
    _warn_of_other_codings(matches, codes, cohort, context)
    absent = [anchor for anchor in anchors if anchor not in matches and anchor not in named]
    _check_absent(absent, anchors, has_lab_anchors, codes, context)

    kept = set(chain.from_iterable(named.values()))
    if is_list:
        columns = dict.fromkeys(matchable, CODE_LIST)
        sums = dict.fromkeys([CODE_LIST, *kept, *by_code], CODE_LIST)
    else:
        sums = {code: found[0] for code, found in by_code.items() if is_pattern(found[0])}
        sums |= {pattern: pattern for pattern in sums.values()}
        kept.update(code for a, found in matches.items() if not is_pattern(a) for code in found)
        # An anchor within a wider pattern is counted in that pattern.
        most_common = {
            a: max(sorted(found), key=codes.patients.__getitem__) for a, found in matches.items()
        }
        columns = {a: sums.get(a) or sums.get(code, code) for a, code in most_common.items()}
    patterns = sorted(set(sums.values()))
    rules = codes.rules.model_copy(
        update={"columns": columns, "shapes": codes.shapes(matchable, matches)}
    )
    return SelectedAnchors(
        {code: code for code in kept} | sums, kept | set(patterns), patterns, rules
    )


def _by_name(anchors: Sequence[str], codes: CohortCodes, is_list: bool) -> Matches:
    """Find the anchors that name one code which no rule matches, such as G63.2*."""
    found = {}
    for anchor in anchors:
        code = codes.spellings.get(anchor)
        if code is None and not is_list:
            other_form = codes.spellings.get_other_dot_form(anchor)
            code = None if other_form is None or codes.stated(other_form) else other_form
        if code is None:
            continue
        if code in codes.ignored and not is_list:
            raise CohortError(f"An anchor cannot be ignored: {quote(code)}.", "config.anchors")
        if codes.patients[code] and code not in codes.ignored:
            found[anchor] = [code]
    return found


def _by_alias(
    anchors: Sequence[str], matches: Matches, codes: CohortCodes, context: ReadContext
) -> Matches:
    """Find anchors among other names for the codes, such as the parent codes of MEDS."""
    matcher = codes.matcher([a for a in anchors if ":" in a or a not in matches], codes.rules)
    present = set(codes.present)
    found: Matches = defaultdict(list)
    for alias, targets in codes.aliases.items():
        if alias not in targets and alias.rpartition(":")[2] not in targets:
            for anchor in matcher.anchors_of(alias):
                found[anchor] += [code for code in targets if code in present]
    taken = set(chain.from_iterable(matches.values()))
    if inexact := [anchor for anchor, targets in found.items() if not taken.issuperset(targets)]:
        context.warn(
            CohortWarning.anchor_misses_patients,
            f"The anchors {format_examples(inexact)} are not codes of the cohort, so the codes "
            "that they usually map to are used. These may miss some patients and include others. "
            "Check them, or name the cohort's own codes as anchors.",
        )
    return {anchor: targets for anchor, targets in found.items() if targets}


def _warn_of_other_codings(
    matches: Matches, codes: CohortCodes, cohort: Cohort, context: ReadContext
) -> None:
    """A FHIR resource is counted by its SNOMED coding, unless an anchor names another system."""
    if cohort.layout != "fhir" or "SNOMED" not in map(vocabulary_of, cohort.codes):
        return
    preferred = {"SNOMED", *cohort.counting.vocabularies}
    for anchor, found in matches.items():
        if others := (DIAGNOSES | PROCEDURES).intersection(map(vocabulary_of, found)) - preferred:
            context.warn(
                CohortWarning.anchor_misses_patients,
                f"The anchor {quote(anchor)} misses any resource that also has a SNOMED coding. "
                f"Give each anchor its vocabulary, as in {min(others)}:{codes.split(anchor)[1]}.",
            )
            return


def _warn_of_several_vocabularies(
    matches: Matches, codes: CohortCodes, is_list: bool, context: ReadContext
) -> None:
    groups = dict(matches)
    if is_list:  # a diagnosis that the cohort lacks may be the number of a drug that it has
        numbers = [a for a in matches if fold_code(a).rstrip("*").isdigit()]
        groups[CODE_LIST] = [code for anchor in numbers for code in matches[anchor]]
    spanning = {
        anchor: names for anchor, found in groups.items() if (names := _clashing(found, codes))
    }
    if not spanning:
        return
    anchor, names = next(iter(spanning.items()))
    if anchor == CODE_LIST:
        subject = f"The listed numbers match codes of {' and '.join(names)}"
        advice = "give the list a column `vocabulary`, or write each code as VOCABULARY:code"
    else:
        subject = f"The anchor {quote(anchor)} matches codes of {' and '.join(names)}"
        choices = (f"{name}:{codes.split(anchor)[1]}" for name in names if " " not in name)
        advice = f"write {' or '.join(choices)}"
    message = (
        f"{subject}, which may mean different things. All of them are counted. To choose, {advice}."
    )
    if others := [name for name in spanning if name not in (anchor, CODE_LIST)]:
        message += f" The same applies to {format_examples(others, 10)}."
    context.warn(CohortWarning.ambiguous_anchor, message)


def _clashing(found: list[str], codes: CohortCodes) -> list[str]:
    """Return the vocabularies of these codes, if they cannot all be one vocabulary."""
    kinds = {likely_vocabularies(codes.split(code)[1], codes.stated(code)) for code in found}
    # A source may have merged the spellings of two vocabularies, such as E87.1 and E871.
    kinds |= {frozenset({name}) for s in map(codes.stated, found) if len(s) > 1 for name in s}
    names = sorted(NONE.union(*kinds))
    if any(not agree(a, b) for a, b in combinations(kinds - {NONE}, 2)):
        return names
    if NONE in kinds and set(codes.rules.always_prefixed).intersection(names) - DIAGNOSES:
        return [*names, "no stated vocabulary"]
    return []


def _warn_of_undotted_codes(
    anchors: Sequence[str], matches: Matches, codes: CohortCodes, context: ReadContext
) -> None:
    """Warn where a code such as 42820, of no stated vocabulary, may have been misjudged."""
    taken = set(chain.from_iterable(matches.values()))
    lenient = codes.matcher(anchors, codes.rules.model_copy(update={"undotted_numbers": "icd"}))
    missed: set[str] = set()
    doubtful: set[str] = set()
    for code in (c for c in codes.candidates(lenient) if may_be_non_icd(c) and not codes.stated(c)):
        dotted = [anchor for anchor in lenient.anchors_of(code) if "." in anchor]
        if dotted and code.isdigit() and is_billable("icd9", code) != (code in taken):
            (doubtful if code in taken else missed).update(dotted)
    advice = "Add a column that gives each code's vocabulary, or list the codes as they are spelt."
    if missed:
        context.warn(
            CohortWarning.anchor_misses_patients,
            f"The anchors {format_examples(sorted(missed))} leave out codes that have no dot, "
            f"because the cohort's other ICD codes have one, so these may be procedures. {advice}",
        )
    if doubtful := set(filter(is_pattern, doubtful)):
        context.warn(
            CohortWarning.undotted_codes,
            f"The anchors {format_examples(sorted(doubtful))} take in codes without a dot that "
            f"are not in ICD-9-CM, and may be procedures or drugs. {advice}",
        )


def _check_absent(
    absent: list[str],
    anchors: list[str],
    has_others: bool,
    codes: CohortCodes,
    context: ReadContext,
) -> None:
    if not absent:
        return
    if has_others or len(absent) < len(anchors):
        outcome = (
            "have no effect on the fit" if len(anchors) > MAX_SEPARATE_ANCHORS else "are left out"
        )
        context.warn(
            CohortWarning.absent_anchors,
            f"{len(absent):,} of the {len(anchors):,} anchors cannot be found in the cohort. Such "
            f"anchors {outcome}: {format_examples(absent, _MAX_NAMED_ABSENT)}.",
        )
        return
    first, examples = anchors[0], format_examples(codes.patients)
    if len(anchors) > 1:
        message = (
            f"None of the anchors {format_examples(anchors)} occurs in the cohort, whose codes "
            f"include {examples}."
        )
    elif codes.patients.get(codes.spellings.get_loosely(first) or "") == 0:
        message = f"The anchor {quote(first)} has a count of zero in every row."
    elif is_pattern(first):
        message = (
            f"The anchor {quote(first)} matches none of the cohort's codes, which include "
            f"{examples}."
        )
    else:
        message = (
            f"The anchor {quote(first)} is not one of the cohort's code columns, which include "
            f"{examples}."
        )
    raise CohortError(message, "config.anchors", column=first)
