"""How many threads are worth running, and whether this process has JAX's. This module needs no JAX."""

import os
import sys

_FORKED = (
    "This process was forked from one that had already run JAX. A fork does not copy JAX's threads, so a fit "
    'here would hang. Start the workers with multiprocessing.get_context("spawn"), or use robabc_jax.batch, '
    "which runs many fits on all cores."
)
_started = _forked = False


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
