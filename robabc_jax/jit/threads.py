"""How many threads are worth running, whose turn it is, and whether this process has JAX's. Needs no JAX."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_FORKED = (
    "This process was forked from one that had already run JAX. A fork does not copy JAX's threads, so a fit "
    'here would hang. Start the workers with multiprocessing.get_context("spawn"), or use robabc_jax.batch, '
    "which runs many fits on all cores."
)
_started = _forked = False
# Seconds. A thread that keeps its turn for longer works on large arrays, and others can run beside it.
_LONGEST_TURN = 1.0
_turn, _own = threading.Lock(), threading.local()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def taking_turns(wanted: bool = True) -> Iterator[None]:
    """Threads that run Python on small arrays are slower together than one after the other.

    They hand the interpreter over in most of NumPy's calls. Turns only save time: they protect nothing.
    """
    before = getattr(_own, "wanted", False)
    try:
        _want_turn(wanted)
        yield
    finally:
        _want_turn(before)


def _want_turn(wanted: bool) -> None:
    _own.wanted, held = wanted, getattr(_own, "held", False)
    if held and not wanted:
        _own.held = False
        _turn.release()
    elif wanted and not held:
        _own.held = _turn.acquire(timeout=_LONGEST_TURN)


def check_not_forked() -> None:
    """Called before any work with JAX."""
    global _started
    if _forked:
        raise RuntimeError(_FORKED)
    _started = True


def _after_fork() -> None:
    global _forked
    # The user's own code may have started it. JAX's function for this question would take a lock.
    _forked = _started or bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
