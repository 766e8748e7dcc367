"""Match the words of a search to those of names, whatever their ending or spelling."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from enum import IntEnum
from functools import lru_cache

import snowballstemmer
from rapidfuzz.distance import OSA, Prefix

from score_ehr.features.icd_names import diagnosis_words

# A code such as I50.9 is one word.
_WORD = re.compile(r"[^\W_]+(?:(?<=\d)\.[^\W_]+)?")
_ACCENTS_AND_POSSESSIVES = re.compile(r"[\u0300-\u036f]|['’`]s\b")
# British spellings, as in anaemia, oedema and tumour.
_BRITISH = re.compile(r"[ao](?=e[a-z]{2})|(?<=[a-z]{3}o)u(?=r)")
_FILLERS = frozenset({"an", "and", "for", "in", "of", "or", "the", "to"})
# ICD's names rarely have the word "cancer", and they have either "kidney" or "renal".
_USUAL_WORDS = {"malignant neoplasm": "cancer", "renal": "kidney", "kidney": "renal"}
_TERMS = re.compile(rf"\b(?:{'|'.join(_USUAL_WORDS)})")
_MIN_START = 3
# Two stems are forms of one word if they share this many letters, and then end within two.
_MIN_SHARED, _MAX_ENDING = 5, 2
# A word of this length may have one wrong letter, and a word twice as long may have two.
_LETTERS_PER_ERROR = 4


class Distance(IntEnum):
    SAME = 0  # heart and hearts, anaemic and anemia
    SIMILAR = 1  # metastasis and metastatic, or the start of a word


def split_words(text: str) -> list[str]:
    """Return the words in lower case, without accents, dots or fillers such as "of"."""
    plain = _ACCENTS_AND_POSSESSIVES.sub("", unicodedata.normalize("NFKD", text).casefold())
    return [word.replace(".", "") for word in _WORD.findall(plain) if word not in _FILLERS]


@lru_cache(2**16)
def stem(word: str) -> str:
    if not word.isalpha():
        return word
    # A stemmer holds the word that it is working on, so threads cannot share one.
    root: str = snowballstemmer.stemmer("english").stemWord(_BRITISH.sub("", word))
    return root.removesuffix("ia") if len(root) > _MIN_SHARED else root


class WordIndex:
    """The texts in which each word occurs."""

    def __init__(self, texts: Iterable[str]) -> None:
        self._texts_of: dict[str, set[int]] = defaultdict(set)
        for position, text in enumerate(texts):
            usual = (_USUAL_WORDS[term] for term in _TERMS.findall(text.lower()))
            for word in (*split_words(text), *usual):
                self._texts_of[word].add(position)

    def find(self, word: str) -> dict[int, Distance]:
        """Return the position of each text that has a form of this word."""
        forms = {
            known: distance
            for known in self._texts_of
            if (distance := _distance(word, known)) is not None
        }
        closest_last = sorted(forms, key=forms.__getitem__, reverse=True)
        return {text: forms[form] for form in closest_last for text in self._texts_of[form]}

    def corrections(self, word: str) -> list[str]:
        """Return the nearest words to a misspelt one.

        A code or a real medical word is never corrected: hypotension is not hypertension.
        """
        if not word.isalpha() or _BRITISH.sub("", word) in diagnosis_words():
            return []
        errors = {known: OSA.distance(word, known) for known in self._texts_of if known.isalpha()}
        allowed = min(len(word) // _LETTERS_PER_ERROR, 2, *errors.values())
        return sorted(known for known, n in errors.items() if n <= allowed)


def _distance(word: str, known: str) -> Distance | None:
    if word[0] != known[0] and not {word[0], known[0]} <= set("aeo"):
        return None  # saves stemming most words
    first, second = stem(word), stem(known)
    if first == second:
        return Distance.SAME
    shared = Prefix.similarity(first, second)
    is_code = word[0].isalpha() and word[-1].isdigit()
    is_start = (len(word) >= _MIN_START or is_code) and known.startswith(word)
    is_form = shared >= _MIN_SHARED and max(len(first), len(second)) - shared <= _MAX_ENDING
    return Distance.SIMILAR if is_start or (is_form and word.isalpha()) else None
