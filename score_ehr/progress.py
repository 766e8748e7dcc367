"""How long tasks say where they are."""

from collections.abc import Callable

Progress = Callable[[str, float], None]


class ProgressMeter:
    """Turns the fractions of successive stages into one fraction that never falls."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress = progress
        self._reached = 0.0

    def report(self, stage: str, fraction: float) -> None:
        self._reached = min(1.0, max(self._reached, fraction))
        if self._progress is not None:
            self._progress(stage, self._reached)

    def stage(self, name: str, start: float, end: float) -> Callable[[float], None]:
        self.report(name, start)
        return lambda fraction: self.report(name, start + (end - start) * fraction)
