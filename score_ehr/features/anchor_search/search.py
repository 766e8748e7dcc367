"""Search a cohort's codes by their names, their spelling and the titles of their categories."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from score_ehr.features.anchor_search.catalogue import Candidate, Catalogue
from score_ehr.features.anchor_search.words import Distance, WordIndex, split_words
from score_ehr.features.icd_names import UNTITLED, icd_synonyms

# A category without a title matches if its matching codes have this share of its patients.
_MIN_MATCHING_SHARE = 2 / 3


@dataclass(frozen=True)
class SearchResult:
    matches: list[Candidate]  # the closest first, and then those with the most patients
    corrections: dict[str, list[str]]  # the words that were searched in place of a misspelt one


def search_catalogue(catalogue: Catalogue, text: str, min_patients: int) -> SearchResult:
    """Find the codes, lab anchors and patterns that match every word of `text`."""
    members = _members_of_categories(catalogue)
    patients = dict(zip(catalogue.candidates, catalogue.patients.tolist(), strict=True))
    patterns = {
        _pattern(parent, positions, catalogue, min_patients): positions
        for parent, positions in members.items()
    }
    patients |= {p: int(catalogue.having_any(found).sum()) for p, found in patterns.items()}
    # Rare codes are not indexed, so that not even a corrected spelling can reveal one.
    visible = [candidate for candidate, n in patients.items() if n >= min_patients]
    index = WordIndex(_searchable_text(candidate, catalogue) for candidate in visible)
    found, corrections = _match_every_word(split_words(text), index)
    distances = {visible[position]: distance for position, distance in found.items()}

    for pattern, positions in patterns.items():
        codes = [catalogue.candidates[j] for j in positions]
        matching = [code for code in codes if code in distances]
        share = sum(map(patients.__getitem__, matching)) / catalogue.patients[positions].sum()
        if codes[1:] and not _title(pattern.code, catalogue) and share >= _MIN_MATCHING_SHARE:
            distances.setdefault(pattern, min(distances[code] for code in matching))
    matches = sorted(distances, key=lambda c: (distances[c], -patients[c], c.kind != "pattern"))
    return SearchResult(matches, corrections)


def _match_every_word(
    words: Sequence[str], index: WordIndex
) -> tuple[dict[int, int], dict[str, list[str]]]:
    """Return the total distance of each text that has all the words, and any corrections."""
    matches: list[Mapping[int, Distance]] = []
    corrections = {}
    for word in dict.fromkeys(words):
        found = index.find(word)
        if not found and (nearest := index.corrections(word)):
            corrections[word] = nearest
            for other in nearest:
                found = index.find(other) | found
        matches.append(found)
    common = set.intersection(*map(set, matches)) if matches else ()
    return {text: sum(found[text] for found in matches) for text in sorted(common)}, corrections


def _members_of_categories(catalogue: Catalogue) -> dict[str, list[int]]:
    """Return the codes under each parent whose pattern would add something to the codes."""
    members, categories = defaultdict(list), set()
    own_codes = set(catalogue.qualified.values())
    for position, code in enumerate(catalogue.codes):
        categories.update(catalogue.parents[code][:1])
        for parent in {*catalogue.parents[code], catalogue.qualified[code]}:
            members[parent].append(position)
    return {
        parent: positions
        for parent, positions in sorted(members.items())
        if positions[1:] or (parent in categories and parent not in own_codes)
        if f"{parent}*" not in own_codes  # ICD-10 has codes such as G63.2*
    }


def _pattern(
    parent: str, positions: Sequence[int], catalogue: Catalogue, min_patients: int
) -> Candidate:
    name = _title(parent, catalogue)
    commonest = max(positions, key=lambda j: catalogue.patients[j])
    example = _title(catalogue.codes[commonest], catalogue)
    if not name and example and catalogue.patients[commonest] >= min_patients:
        name = UNTITLED + example
    return Candidate(f"{parent}*", "pattern", name or catalogue.names.get(parent), parent)


def _title(code: str, catalogue: Catalogue) -> str:
    name = catalogue.names.get(code, "")
    return "" if name.startswith(UNTITLED) else name


def _searchable_text(candidate: Candidate, catalogue: Catalogue) -> str:
    code = candidate.code
    parents = [*catalogue.parents.get(code, ()), code]
    return " ".join(
        [
            candidate.anchor,
            *(f"{parent} {_title(parent, catalogue)}" for parent in parents),
            "" if candidate.kind == "pattern" else (candidate.name or "").removeprefix(UNTITLED),
            icd_synonyms(catalogue.qualified.get(code, code)),
            *catalogue.aliases.get(code, ()),
        ]
    )
