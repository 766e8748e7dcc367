"""Convert the input errors of `model_core` into cohort errors."""

from collections.abc import Iterator
from contextlib import contextmanager

from model_core import InputError
from score_ehr.errors import CohortError


@contextmanager
def as_cohort_errors(field: str = "cohort") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise CohortError(str(error), field) from None
