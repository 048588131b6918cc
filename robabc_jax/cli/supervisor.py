"""Ending the command on Ctrl-C or SIGTERM, whatever it is doing.

Python runs a signal's handler only between the main thread's bytecodes, so never during a compiled call.
The work therefore goes to a child process, where a thread of its own saves and exits. If a call holds the
GIL, that thread cannot run either, and the parent kills the child.
"""

import os
import select
import signal
import sys
import threading
from contextlib import suppress
from typing import NamedTuple, NoReturn

from robabc_jax.storage.stopping import save_all

_STOPS = (signal.SIGINT, signal.SIGTERM)
_SECONDS_TO_SAVE = 3


class Ended(NamedTuple):
    pid: int
    status: int  # as a shell gives it: 128 plus the number of the signal, if one ended the work


def can_supervise() -> bool:
    """A process with threads, such as JAX's, cannot safely fork."""
    return hasattr(os, "fork") and threading.active_count() == 1 and "jax" not in sys.modules


def supervise() -> Ended | None:
    """Fork. In the child this returns None at once; in the parent it returns when the child has ended."""
    lifeline, held = os.pipe()
    # A signal must wait until both processes have their handlers.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # If it were ignored, the child's status would be lost.
    if child := os.fork():
        os.close(lifeline)
        return _wait_for(child, mask)
    os.close(held)
    _watch(lifeline)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return None


def _heeded() -> list[signal.Signals]:
    """A shell starts a background job with Ctrl-C ignored."""
    return [number for number in _STOPS if signal.getsignal(number) is not signal.SIG_IGN]


def _wait_for(child: int, mask: set[int | signal.Signals]) -> Ended:
    received: list[int] = []

    def send(number: int) -> None:
        with suppress(ProcessLookupError):
            os.kill(child, number)

    def forward(number: int, _: object) -> None:
        if not received:
            received.append(number)
            send(number)
            signal.alarm(_SECONDS_TO_SAVE)

    signal.signal(signal.SIGALRM, lambda *_: send(signal.SIGKILL))
    for number in _heeded():
        signal.signal(number, forward)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    signal.pthread_sigmask(signal.SIG_BLOCK, (*_STOPS, signal.SIGALRM))  # Only tidying is left.
    if received and code:
        return Ended(child, 128 + received[0])
    if code < 0:
        print(f"robabc: {signal.strsignal(-code)}", file=sys.stderr)
    return Ended(child, 128 - code if code < 0 else code)


def listen() -> None:
    """In the child, pass the signals to its watching thread. Call it again if a library takes them over."""
    for number in _heeded():
        # Python's own part of a handler writes to the wakeup pipe at once, and needs no GIL.
        signal.signal(number, lambda *_: None)


def _watch(lifeline: int) -> None:
    import fcntl

    # The child must not outlive a parent that was killed. Linux then ends it by SIGIO, GIL or no GIL.
    with suppress(OSError):
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)
    signals, wakeup = os.pipe()
    os.set_blocking(wakeup, False)
    signal.set_wakeup_fd(wakeup, warn_on_full_buffer=False)
    listen()

    def stop() -> NoReturn:
        number = 0
        while number not in _STOPS:
            ready = select.select([signals, lifeline], [], [])[0]
            number = signal.SIGTERM if lifeline in ready else os.read(signals, 1)[0]
        try:
            save_all()
        finally:
            os._exit(128 + number)  # An orderly exit would wait for every other thread and host.

    threading.Thread(target=stop, name="robabc-stop", daemon=True).start()
