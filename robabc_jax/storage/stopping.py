"""Work that must reach the disk if the process is stopped. This module needs no JAX."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from robabc_jax.base.errors import InputError

_savers: list[Callable[[], None]] = []


@contextmanager
def saving_on_stop(save: Callable[[], None]) -> Iterator[None]:
    """Call ``save`` if the block fails or is interrupted. ``save_all`` may call it from another thread."""
    _savers.append(save)
    try:
        yield
    except BaseException:
        with suppress(InputError):  # The first error is the one to report.
            save()
        raise
    finally:
        _savers.remove(save)


def save_all() -> None:
    """For a process that is about to exit without waiting for its threads. The innermost block goes first."""
    for save in _savers[::-1]:
        with suppress(InputError):
            save()
