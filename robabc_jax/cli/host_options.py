"""Joining the other hosts of a run, from flags or from a scheduler's environment."""

import argparse
import io
import os
import re
import sys
from collections.abc import Mapping

from robabc_jax.base.errors import InputError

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
            local_device_ids=local_devices(os.environ) if scheduled else None,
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


def local_devices(environment: Mapping[str, str]) -> list[int] | None:
    """The GPUs of this process, as JAX takes them: none named is all that it can see.

    Left to itself, JAX gives a scheduler's process the one GPU with its rank on the host.
    """
    if "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    if sharing := environment.get("OMPI_COMM_WORLD_LOCAL_SIZE"):
        processes, rank = int(sharing), int(environment.get("OMPI_COMM_WORLD_LOCAL_RANK", 0))
    elif tasks := environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get("SLURM_TASKS_PER_NODE"):
        # Such as "2(x3),1".
        runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", tasks)
        by_host = [int(count) for count, times in runs for _ in range(int(times or 1))]
        processes = by_host[min(int(environment.get("SLURM_NODEID", 0)), len(by_host) - 1)]
        rank = int(environment.get("SLURM_LOCALID", 0))
    else:
        hosts = environment.get("SLURM_STEP_NUM_NODES") or environment.get("SLURM_NNODES")
        return [] if hosts and hosts == environment.get("SLURM_NTASKS") else None
    visible = len([each for each in environment.get("CUDA_VISIBLE_DEVICES", "").split(",") if each])
    # A process that sees fewer GPUs than its host has processes was given its own by the scheduler.
    if processes == 1 or 0 < visible < processes:
        return []
    return list(range(rank, visible, processes)) or None


def _keep_output_clean() -> None:
    """The CPU's collectives print on standard output, which is for the result alone."""
    sys.stdout.flush()
    own = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    sys.stdout = io.TextIOWrapper(own, sys.stdout.encoding, "backslashreplace", write_through=True)
