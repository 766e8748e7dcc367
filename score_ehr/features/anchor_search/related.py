"""Rank the codes and lab values that go with the chosen anchors."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray
from sklearn.feature_extraction.text import TfidfVectorizer

from model_core.classifier.anchor_proxy import fit_proxy
from model_core.counts import column_sds
from score_ehr.features.anchor_search.catalogue import Candidate, Catalogue, Chosen, Mask
from score_ehr.features.anchor_search.words import split_words
from score_ehr.features.icd_names import UNTITLED

Reason = Literal["same patients", "similar patients", "similar name", "same category"]
Floats = NDArray[np.float64]

# From a logistic regression on the development tasks of benchmarks/finding_anchors.py.
_WEIGHTS: dict[Reason, float] = {
    "same patients": 4.0,
    "similar patients": 1.3,
    "similar name": 5.5,
    "same category": 2.0,
}
# A code's patients are averaged with this many ordinary ones, so a rare code cannot rank by chance.
_ORDINARY_PATIENTS = 10
# Names are compared by runs of this many letters, so that simvastatin resembles pravastatin.
_RUN_LENGTH = 4


def rank_related(
    catalogue: Catalogue, chosen: Chosen, min_patients: int
) -> list[tuple[Candidate, Reason]]:
    """Return the other candidates, the most promising first, each with its strongest evidence."""
    is_other = np.ones(len(catalogue.candidates), bool)
    is_other[chosen.candidates] = False
    is_offered = is_other & (catalogue.patients >= min_patients)
    same, similar = _evidence_from_patients(catalogue, chosen.patients, is_other)
    evidence: dict[Reason, Floats] = {
        "same patients": np.sqrt(same / same[is_offered].max(initial=1e-9)),
        "similar patients": similar,
        "similar name": _name_similarity(catalogue, chosen),
        "same category": _shares_category(catalogue, chosen),
    }
    terms = np.array([weight * evidence[reason] for reason, weight in _WEIGHTS.items()])
    scores, reasons = terms.sum(axis=0), list(_WEIGHTS)
    return [
        (catalogue.candidates[j], reasons[terms[:, j].argmax()])
        for j in np.argsort(-scores, kind="stable")
        if is_offered[j] and scores[j] > 0
    ]


def _evidence_from_patients(
    catalogue: Catalogue, is_chosen: Mask, usable: Mask
) -> tuple[Floats, Floats]:
    """Return each code's weight in predicting the chosen anchors, and its patients' likeness.

    A patient takes only one statin, so a second statin has no weight. But the rest of its patients'
    records resembles that of the chosen patients, which the likeness measures.
    """
    presence, others = catalogue.presence.tocsr(), ~is_chosen
    if not others.any():
        return np.zeros(len(usable)), np.zeros(len(usable))
    proxy = fit_proxy(presence, is_chosen, column_sds(presence), usable)
    likeness = (presence @ proxy.weights - proxy.centre) * others
    # Any long record resembles the chosen patients, so remove the effect of its length.
    length = np.log1p(presence.sum(axis=1))
    length = (length - length[others].mean()) * others
    likeness -= length * (likeness @ length) / (length @ length + 1e-9)
    n_others = others @ presence
    without_own_code = likeness @ presence - proxy.weights * n_others
    return np.maximum(proxy.weights, 0), without_own_code / (n_others + _ORDINARY_PATIENTS)


def _name_similarity(catalogue: Catalogue, chosen: Chosen) -> Floats:
    """Return the highest cosine similarity to a chosen name. An unnamed code is its own name."""
    names = (catalogue.names.get(c.code) or c.code.rpartition(":")[2] for c in catalogue.candidates)
    texts = [" ".join(filter(str.isalpha, split_words(n.removeprefix(UNTITLED)))) for n in names]
    if not any(texts):
        return np.zeros(len(texts))
    runs = TfidfVectorizer(analyzer="char_wb", ngram_range=(_RUN_LENGTH, _RUN_LENGTH), binary=True)
    vectors = runs.fit_transform(texts)
    # Most pairs of names share a run, so the product with a long list of anchors would be large.
    commonest = sorted(chosen.candidates, key=lambda j: -catalogue.patients[j])[:100]
    return np.asarray((vectors @ vectors[commonest].T).max(axis=1).toarray().ravel())


def _shares_category(catalogue: Catalogue, chosen: Chosen) -> Floats:
    categories = [
        next(iter(catalogue.parents[c.code]), c.anchor) if c.kind == "code" else c.anchor
        for c in catalogue.candidates
    ]
    wanted = {categories[j] for j in chosen.candidates}
    return np.array([category in wanted for category in categories], float)
