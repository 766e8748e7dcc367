"""Single patients who arrive together are scored together, at a fraction of the cost each."""

import asyncio

from app.cohort import CohortError, Patient
from app.model import PatientScore, PhenotypeModel

# Codes times rank squared, up to which a patient holds the event loop for about a millisecond.
# Below it, a hop to a thread and back would cost as much as the scoring.
MAX_MODEL_SIZE = 2_000_000
MAX_CODES_SENT = 5_000

Waiting = tuple[Patient, asyncio.Future[PatientScore | CohortError]]


class Together:
    """Scores on the event loop, once the requests that are ready now have all had their turn.

    Nobody waits for company: on an idle server, that is at once.
    """

    def __init__(self, model: PhenotypeModel) -> None:
        self._model = model
        self._is_small = len(model.codes) * model.rank**2 <= MAX_MODEL_SIZE
        self._waiting: list[Waiting] = []

    def takes(self, patient: Patient) -> bool:
        return self._is_small and len(patient.counts) <= MAX_CODES_SENT

    def score(self, patient: Patient) -> asyncio.Future[PatientScore | CohortError]:
        loop = asyncio.get_running_loop()
        if not self._waiting:
            loop.call_soon(self._score_waiting)
        result = loop.create_future()
        self._waiting.append((patient, result))
        return result

    def _score_waiting(self) -> None:
        group = [waiting for waiting in self._waiting if not waiting[1].cancelled()]
        self._waiting = []
        self._score_group(group)

    def _score_group(self, group: list[Waiting]) -> None:
        try:
            scores = self._model.score_patients([patient for patient, _ in group])
        except Exception as error:
            if len(group) == 1:
                group[0][1].set_exception(error)
            else:  # one caller's failure must not become another's
                for waiting in group:
                    self._score_group([waiting])
        else:
            for (_, result), score in zip(group, scores, strict=True):
                result.set_result(score)
