"""Tune the garbage collector, so that a process starts and exits faster."""

import atexit
import gc


def reduce_garbage_collection() -> None:
    """Run full collections less often, and skip the one at exit.

    With Python's defaults, a third of a short run is spent scanning the libraries' objects, which
    never become garbage. Young objects are still collected as usual.
    """
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, 1000)
    atexit.register(gc.freeze)
