"""List possible anchors: those that match a search, or that go with the anchors already chosen."""

from collections.abc import Sequence
from dataclasses import replace

from typing_extensions import TypedDict

from model_core.datatypes import MIN_GROUP_SIZE
from model_core.diagnostics import Diagnostic
from score_ehr.diagnostics import CohortWarning
from score_ehr.errors import CohortError, format_examples, quote
from score_ehr.features.anchor_search.catalogue import Candidate, Catalogue, Chosen, Kind
from score_ehr.features.anchor_search.search import search_catalogue
from score_ehr.io.cohort_files import CohortFiles, ReadLimits
from score_ehr.io.read_context import ReadContext, ReadLog
from score_ehr.workflows.anchor_query import AnchorQuery
from score_ehr.workflows.open_files import open_cohort
from score_ehr.workflows.read_cohort import read_cohort

# In these layouts the anchors decide which of an event's codings is counted.
_LAYOUTS_READ_BY_ANCHORS = ("fhir", "omop")


class FoundAnchor(TypedDict):
    anchor: str  # as it is written in `anchors`
    name: str | None
    kind: Kind
    patients: int
    # How many of these also have a chosen anchor. None if there is none, or the number is withheld.
    overlap: int | None
    reason: str | None  # the strongest evidence for a suggestion; None in a search


class FoundAnchors(TypedDict):
    anchors: list[FoundAnchor]  # the best first
    more: int  # the matches of a search that are beyond the limit
    patients: int  # in the whole cohort
    chosen_patients: int | None  # those who have a chosen anchor
    notes: list[str]  # about the search itself, such as a corrected spelling
    warnings: list[Diagnostic]


def find_anchors_in_files(
    files: CohortFiles,
    query: AnchorQuery,
    *,
    limits: ReadLimits = ReadLimits(),  # noqa: B008
    hide_small_groups: bool = False,
) -> FoundAnchors:
    """With `hide_small_groups`, no code or number in the answer describes one to four patients."""
    if not (query.search or query.chosen):
        raise CohortError(
            "Give words to `search` for, or chosen anchors as `like`.", "config.search"
        )
    context = ReadContext(query.model_copy(update={"anchors": query.chosen}), limits, "unread")
    catalogue = read_catalogue(files, context)
    if hide_small_groups:  # the warnings about the files give examples, which may be rare codes
        context = replace(context, log=ReadLog())
    return answer_query(catalogue, query, context, MIN_GROUP_SIZE if hide_small_groups else 1)


def read_catalogue(files: CohortFiles, context: ReadContext) -> Catalogue:
    if context.options.anchors:
        with open_cohort(files, replace(context, log=ReadLog())) as opened:
            if opened.layout not in _LAYOUTS_READ_BY_ANCHORS:
                # A stored cohort's cached counts then serve every choice of anchors.
                options = context.options.model_copy(update={"anchors": []})
                context = replace(context, options=options)
    return Catalogue(read_cohort(files, context), files.code_names, context)


def answer_query(
    catalogue: Catalogue, query: AnchorQuery, context: ReadContext, smallest_group: int
) -> FoundAnchors:
    min_patients = max(query.min_patients or 1, smallest_group)
    if (n_patients := catalogue.presence.shape[0]) < smallest_group:
        raise CohortError(f"The cohort has fewer than {smallest_group} patients.", "cohort")
    chosen = _find_chosen(catalogue, query, context, smallest_group)
    ranked: Sequence[tuple[Candidate, str | None]]
    if query.search:
        result = search_catalogue(catalogue, query.search, min_patients)
        ranked = [(candidate, None) for candidate in result.matches]
        notes = [
            f"No name has the word {quote(word)}, so the search used {format_examples(nearest)}."
            for word, nearest in result.corrections.items()
        ]
        if not ranked:
            notes.append(_nothing_matches(query.search, catalogue, min_patients))
    else:
        # scikit-learn is slow to import, and a search does not need it.
        from score_ehr.features.anchor_search.related import rank_related

        assert chosen is not None
        ranked = rank_related(catalogue, chosen, min_patients)
        notes = [] if ranked else ["No other code goes with the chosen anchors."]
    found = _describe(ranked[: query.limit], catalogue, chosen, smallest_group)
    return FoundAnchors(
        anchors=[row for row in found if row["patients"] >= min_patients],
        more=max(len(ranked) - query.limit, 0) if query.search else 0,
        patients=n_patients,
        chosen_patients=None if chosen is None else int(chosen.patients.sum()),
        notes=notes,
        warnings=context.warnings,
    )


def _find_chosen(
    catalogue: Catalogue, query: AnchorQuery, context: ReadContext, smallest_group: int
) -> Chosen | None:
    """A search can do without the chosen anchors, so there a fault in them is only a warning."""
    if not query.chosen:
        return None
    attempt = replace(context, log=ReadLog())
    try:
        chosen = catalogue.choose(query.chosen, attempt)
        if chosen.patients.sum() < smallest_group:
            who = f"Fewer than {smallest_group} patients have"
            who = who if smallest_group > 1 else "No patient has"
            raise CohortError(f"{who} {format_examples(query.chosen)}.", "config.anchors")
    except CohortError as error:
        if not query.search:
            raise
        context.warn(CohortWarning.absent_anchors, error.message)
        return None
    context.log.warnings.extend(attempt.warnings)
    return chosen


def _describe(
    ranked: Sequence[tuple[Candidate, str | None]],
    catalogue: Catalogue,
    chosen: Chosen | None,
    smallest_group: int,
) -> list[FoundAnchor]:
    rows = []
    members = catalogue.members([candidate for candidate, _ in ranked])
    for (candidate, reason), positions in zip(ranked, members, strict=True):
        patients, overlap = catalogue.patients_of(candidate, positions), None
        if chosen is not None:
            both = int((patients & chosen.patients).sum())
            # A reader can subtract the overlap from either total.
            groups = both, patients.sum() - both, chosen.patients.sum() - both
            overlap = None if any(0 < n < smallest_group for n in groups) else both
        rows.append(
            FoundAnchor(
                anchor=candidate.anchor,
                name=candidate.name,
                kind=candidate.kind,
                patients=int(patients.sum()),
                overlap=overlap,
                reason=reason,
            )
        )
    return rows


def _nothing_matches(text: str, catalogue: Catalogue, min_patients: int) -> str:
    which = f"code that at least {min_patients:,} patients have" if min_patients > 1 else "code"
    named = sum(code in catalogue.names for code in catalogue.codes)
    if 2 * named > len(catalogue.codes):
        return f"No {which} matches {quote(text)}. Try fewer words, or another term."
    lack = "Most of the cohort's codes have no name" if named else "The cohort has no code names"
    return (
        f"No {which} matches {quote(text)}. {lack}. To search by name, give a table of codes and "
        "their names as `code_names`."
    )
