from tests.operations.conftest import cohort, models

__all__ = ["cohort", "models"]
