"""The answers that a round's reviewers can give."""

from app.service.errors import InvalidRequest
from app.store.rounds import Round
from score_ehr.errors import format_examples
from score_ehr.io.cells import UNSURE
from score_ehr.spelling import fold_answer


def levels_of(round_: Round) -> list[str]:
    """Return the round's levels, lowest first. There are none if the answer is yes or no."""
    return list(round_.config.get("levels", []))


def verdict_labels(round_: Round) -> dict[str, int]:
    """Return each possible answer, with the label that it stands for."""
    labels = {name: level for level, name in enumerate(levels_of(round_))} or {"yes": 1, "no": 0}
    return labels | {"unsure": UNSURE}


def check_verdict(round_: Round, answer: str) -> str:
    """Return the answer as the round spells it."""
    verdicts = list(verdict_labels(round_))
    for verdict in verdicts:
        if fold_answer(verdict) == fold_answer(answer):
            return verdict
    raise InvalidRequest(
        f"The answer must be one of {format_examples(verdicts, len(verdicts))}.", field="answer"
    )
