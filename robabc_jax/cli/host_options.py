"""Joining the other hosts of a run, from flags or from a scheduler's environment."""

import argparse
import io
import os
import re
import sys

from robabc_jax.core.errors import InputError

_LOOPBACK = re.compile(r"(127(\.\d+){3}|\[::1\]|localhost):\d+")


def add_host_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several hosts", "run the same command on each; the first one writes")
    group.add_argument(
        "--distributed", action="store_true", help="find the hosts from Slurm, Open MPI or a TPU pod"
    )
    group.add_argument("--coordinator", metavar="HOST:PORT", help="the first host, and a free port on it")
    group.add_argument("--hosts", metavar="N", type=int, help="how many processes take part")
    group.add_argument("--host-id", metavar="I", type=int, help="which of them this is, from 0")


def join_hosts(args: argparse.Namespace) -> bool:
    """Whether this is one of several processes. It has to come before JAX looks for devices."""
    address, count, number = given = [
        getattr(args, name, None) for name in ("coordinator", "hosts", "host_id")
    ]
    scheduled = getattr(args, "distributed", False)
    if not scheduled and given == [None] * 3:
        return False
    if not scheduled and None in given:
        raise InputError(
            "give --coordinator, --hosts and --host-id together, or --distributed under a scheduler"
        )
    address = address or os.environ.get("JAX_COORDINATOR_ADDRESS")
    if address is not None and not (
        (port := re.fullmatch(r".+:([0-9]+)", address)) and 0 < int(port[1]) < 2**16
    ):
        raise InputError(f"--coordinator must be HOST:PORT, not {address!r}")
    if count is not None and not 0 <= (number or 0) < count:
        raise InputError(
            f"--hosts must be at least 1, and --host-id from 0 to one less: not {count} and {number}"
        )
    import jax

    try:
        jax.distributed.initialize(
            address,
            count,
            number,
            cluster_detection_method=None if scheduled else "deactivate",
            # JAX would listen on every interface, even for a run on one machine.
            coordinator_bind_address=address if address and _LOOPBACK.fullmatch(address) else None,
        )
    except ValueError as error:
        raise InputError(
            f"--distributed found no scheduler in the environment ({error}). "
            "Give --coordinator, --hosts and --host-id."
        ) from error
    except RuntimeError as error:
        raise InputError(f"Cannot join the other hosts: {error}") from error
    _keep_output_clean()
    return True


def _keep_output_clean() -> None:
    """The CPU's collectives print on standard output, which is for the result alone."""
    sys.stdout.flush()
    own = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    sys.stdout = io.TextIOWrapper(own, sys.stdout.encoding, "backslashreplace", write_through=True)
