"""Report the progress of a long task."""

from collections.abc import Callable

# A callback that receives the name of the current stage, and the fraction of the task that is done.
Progress = Callable[[str, float], None]


class ProgressMeter:
    """Combines the progress of successive stages into one fraction that never decreases."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress = progress
        self._fraction_done = 0.0

    def report(self, stage: str, fraction: float) -> None:
        self._fraction_done = min(1.0, max(self._fraction_done, fraction))
        if self._progress is not None:
            self._progress(stage, self._fraction_done)

    def stage(self, name: str, start: float, end: float) -> Callable[[float], None]:
        """Begin a stage that spans `start` to `end` of the task, and return its callback."""
        self.report(name, start)
        return lambda fraction: self.report(name, start + (end - start) * fraction)
