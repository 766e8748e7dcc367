"""Start and end a process sooner."""

import atexit
import gc


def reduce_garbage_collection() -> None:
    """A third of a short run went on walking the libraries' objects, which never become garbage.

    Young objects are collected as before; full collections are rarer, and none is made at exit.
    """
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, 1000)
    atexit.register(gc.freeze)
