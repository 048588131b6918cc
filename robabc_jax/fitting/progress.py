"""What a fit is doing, for a progress bar, and how long its stages take."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jax

from robabc_jax.jit.executables import in_the_background, watching

_COMPILING = "compiling (once for a model of this kind and size)"
_UNCOUNTED = "{desc} [{elapsed}]"


class Bar:
    """It shows nothing without a tqdm bar."""

    def __init__(self, shown: Any, stage: str) -> None:
        self._shown, self._stage, self._waiting, self._lock = shown, stage, 0, threading.Lock()

    def show(self, stage: str, done: int | None = None, total: int | None = None) -> None:
        if (shown := self._shown) is None:
            return
        self._stage, shown.total = stage, total or shown.total
        self._describe()
        if done is None:
            shown.refresh()
        else:
            shown.update(done - shown.n)

    def compiling(self, begins: bool) -> None:
        with self._lock:
            self._waiting += 1 if begins else -1
            self._describe()
            self._shown.refresh()

    def clear(self) -> None:
        """Make way for a line of text."""
        if self._shown is not None:
            self._shown.clear()

    def _describe(self) -> None:
        self._shown.bar_format = None if self._shown.total and not self._waiting else _UNCOUNTED
        self._shown.set_description_str(_COMPILING if self._waiting else self._stage, False)


@contextmanager
def progress_bar(wanted: bool | None, stage: str, **options: Any) -> Iterator[Bar]:
    """By default it is shown in a terminal or a notebook, on the first host."""
    if wanted is None:
        wanted = (sys.stderr.isatty() or "ipykernel" in sys.modules) and jax.process_index() == 0
    if not wanted:
        yield Bar(None, stage)
        return
    from tqdm import tqdm

    layout = None if "total" in options else _UNCOUNTED
    with (
        tqdm(desc=stage, leave=False, miniters=0, bar_format=layout, **options) as shown,
        watching((bar := Bar(shown, stage)).compiling),
    ):
        yield bar


class Stopwatch:
    """Seconds by stage. Tracing, and waiting for a program, are taken out and counted as "compile"."""

    def __init__(self) -> None:
        self.seconds = {"compile": 0.0}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        changes: list[tuple[float, int]] = []  # in the number of waits under way

        def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
            if event.startswith("/jax/core/compile/") and not in_the_background():
                changes.extend([(start_time, 1), (end_time, -1)])

        with suppress(AttributeError):
            jax.monitoring.register_event_time_span_listener(listen)
        started = time.perf_counter()
        try:
            with watching(lambda begins: changes.append((time.time(), 1 if begins else -1))):
                yield
        finally:
            elapsed = time.perf_counter() - started
            with suppress(AttributeError, AssertionError, ValueError):
                jax.monitoring.unregister_event_time_span_listener(listen)
            compiling, waits, last = 0.0, 0, 0.0
            for moment, change in sorted(changes):
                compiling += moment - last if waits > 0 else 0
                waits, last = waits + change, moment
            self.seconds["compile"] += compiling
            self.seconds[name] = self.seconds.get(name, 0.0) + max(0.0, elapsed - compiling)
