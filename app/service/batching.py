"""Single patients who arrive together are scored together, at less cost each."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from operator import length_hint

from score_ehr.features.patient import Patient
from score_ehr.scoring.patient_score import PatientScore
from score_ehr.scoring.phenotype_model import PhenotypeModel

# Rows of V times rank squared, up to which a patient holds the event loop for about a millisecond.
INLINE_MODEL_SIZE = 2_000_000
INLINE_CODES_SENT = 10_000
INLINE_PATIENTS = 32


class Batcher:
    """Scores the patients of all the requests that are ready now. Nobody waits for company.

    A small group is scored in place, since passing the GIL to a thread and back costs more than
    the thread saves. Anything larger goes to a thread.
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
            await self._admit_requests_already_read()
            group, self._waiting = self._waiting, []
            patients = [patient for patient, _ in group]
            if self._is_quick(patients):
                outcomes = self._outcomes(patients)
            else:
                outcomes = await loop.run_in_executor(self._thread, self._outcomes, patients)
            for (_, result), outcome in zip(group, outcomes, strict=True):
                if result.cancelled():
                    continue
                if isinstance(outcome, Exception):
                    result.set_exception(outcome)
                else:
                    result.set_result(outcome)
        self._runner = None

    async def _admit_requests_already_read(self) -> None:
        size = 0
        while size < len(self._waiting) < INLINE_PATIENTS:
            size = len(self._waiting)
            await asyncio.sleep(0)

    def _is_quick(self, patients: list[Patient]) -> bool:
        # Must not raise on a malformed patient, or the whole group would wait for ever.
        few_codes = sum(length_hint(patient.counts) for patient in patients) <= INLINE_CODES_SENT
        return self._is_small and few_codes and len(patients) <= INLINE_PATIENTS

    def _outcomes(self, patients: list[Patient]) -> list[PatientScore | Exception]:
        try:
            return [*self._model.score_patients(patients)]
        except Exception as error:
            if len(patients) == 1:
                return [error]
            # One caller's failure must not become another's.
            return [self._outcomes([patient])[0] for patient in patients]
