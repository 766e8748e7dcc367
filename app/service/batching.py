"""Score concurrent single-patient requests as one batch, which costs less per patient."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from operator import length_hint

from score_ehr.features.patient import Patient
from score_ehr.scoring.patient_score import PatientScore
from score_ehr.scoring.phenotype_model import PhenotypeModel

# The model's size is the number of rows of V times the rank squared. Up to this size, scoring a
# patient blocks the event loop for about a millisecond.
INLINE_MODEL_SIZE = 2_000_000
INLINE_CODES_SENT = 10_000
INLINE_PATIENTS = 32


class Batcher:
    """Scores the patients of all requests that are ready now, without waiting for more.

    A small batch is scored on the event loop, because passing the GIL to a thread and back would
    cost more than it saves. A larger batch is scored in a thread.
    """

    def __init__(self, model: PhenotypeModel) -> None:
        self._model = model
        self._is_small = len(model.fitted.loadings.rows) * model.rank**2 <= INLINE_MODEL_SIZE
        self._thread = ThreadPoolExecutor(1)
        self._waiting: list[tuple[Patient, asyncio.Future[PatientScore]]] = []
        self._runner: asyncio.Task[None] | None = None

    def score(self, patient: Patient) -> asyncio.Future[PatientScore]:
        loop = asyncio.get_running_loop()
        result = loop.create_future()
        self._waiting.append((patient, result))
        if self._runner is None:
            self._runner = loop.create_task(self._score_waiting())
        return result

    async def _score_waiting(self) -> None:
        loop = asyncio.get_running_loop()
        while self._waiting:
            await self._collect_ready_requests()
            group, self._waiting = self._waiting, []
            patients = [patient for patient, _ in group]
            if self._can_score_inline(patients):
                outcomes = self._scores_or_errors(patients)
            else:
                outcomes = await loop.run_in_executor(
                    self._thread, self._scores_or_errors, patients
                )
            for (_, result), outcome in zip(group, outcomes, strict=True):
                if result.cancelled():
                    continue
                if isinstance(outcome, Exception):
                    result.set_exception(outcome)
                else:
                    result.set_result(outcome)
        self._runner = None

    async def _collect_ready_requests(self) -> None:
        size = 0
        while size < len(self._waiting) < INLINE_PATIENTS:
            size = len(self._waiting)
            await asyncio.sleep(0)

    def _can_score_inline(self, patients: list[Patient]) -> bool:
        # This must not raise on a malformed patient, or the whole batch would wait forever.
        few_codes = sum(length_hint(patient.counts) for patient in patients) <= INLINE_CODES_SENT
        return self._is_small and few_codes and len(patients) <= INLINE_PATIENTS

    def _scores_or_errors(self, patients: list[Patient]) -> list[PatientScore | Exception]:
        try:
            return [*self._model.score_patients(patients)]
        except Exception as error:
            if len(patients) == 1:
                return [error]
            # Score each patient separately, so that one caller's error does not affect the others.
            return [self._scores_or_errors([patient])[0] for patient in patients]
