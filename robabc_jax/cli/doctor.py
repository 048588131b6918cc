"""``robabc doctor``: what is installed, whether a device gives the right answers, and how fast."""

import argparse
import json
import os
import platform
import sys
import time
from importlib.metadata import distributions
from typing import Any

from robabc_jax.base.version import __version__

_PACKAGES = ("jax", "libtpu", "numpy", "scipy", "optax", "chex")  # how their names begin
# These change what JAX does, and hold no path or address.
_VARIABLES = ("JAX_PLATFORMS", "JAX_ENABLE_X64", "CUDA_VISIBLE_DEVICES", "XLA_PYTHON_CLIENT_MEM_FRACTION")
# No timing starts after so many seconds.
_PATIENCE = 100


def doctor(args: argparse.Namespace) -> int:
    """The exit status is 1 if anything failed."""
    from robabc_jax.cli.doctor_cases import CHECKS, TIMINGS, timed

    started, report = time.monotonic(), _installation(args.device)
    device = report["device"]

    def attempt(name: str, action: Any, *arguments: Any) -> dict[str, Any]:
        print(f"robabc: {name}", file=sys.stderr, flush=True)
        try:
            return action(*arguments)
        except Exception as error:  # Whatever a device does wrong belongs in the report.
            return {"passed": False, "found": f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"}

    report["checks"] = {name: attempt(name, check, device) for name, check in CHECKS.items()}
    report["timings"] = {
        name: {
            each: attempt(f"{name}, on the {each}", timed, run, each)
            for each in dict.fromkeys((device, "cpu"))
        }
        for name, run in TIMINGS.items()
        if time.monotonic() - started < _PATIENCE
    }
    results = [
        *report["checks"].values(),
        *(own for each in report["timings"].values() for own in each.values()),
    ]
    report["passed"] = all(each["passed"] for each in results)
    report["not timed"] = [name for name in TIMINGS if name not in report["timings"]]
    report["seconds"] = round(time.monotonic() - started)
    print(json.dumps(report, indent=2) if args.json else _text(report))
    return int(not report["passed"])


def _installation(device: str | None) -> dict[str, Any]:
    from robabc_jax.fitting.runtime import find_devices
    from robabc_jax.jit.hardware import PLAN_VARIABLE, plan_for
    from robabc_jax.jit.internals import safe_mode
    from robabc_jax.jit.threads import cores

    devices = find_devices(device)
    versions = {each.name.lower(): each.version for each in distributions()}
    memory = (devices[0].memory_stats() or {}).get("bytes_limit")
    return {
        "system": f"{platform.system()} {platform.machine()}, {cores()} CPU cores",
        "versions": {"robabc-jax": __version__, "Python": platform.python_version()}
        | {name: versions[name] for name in sorted(versions) if name.startswith(_PACKAGES)},
        "device": devices[0].platform,
        "devices": f"{len(devices)} × {devices[0].device_kind}"
        + (f", {memory / 1e9:.0f} GB" if memory else ""),
        "plan": plan_for(devices[0]),
        "safe mode": safe_mode(),
        "environment": {
            name: os.environ[name] for name in (*_VARIABLES, PLAN_VARIABLE) if name in os.environ
        },
    }


def _text(report: dict[str, Any]) -> str:
    lines = [
        "### robabc doctor\n",
        f"- {report['system']}",
        f"- {', '.join(f'{name} {version}' for name, version in report['versions'].items())}",
        f"- devices: {report['devices']}, with the plan for {report['plan']}",
        *["- safe mode: no stored programs, no interpreter"] * report["safe mode"],
        *(f"- {name}={value}" for name, value in report["environment"].items()),
        "\n| check | result | found |\n|---|---|---|",
    ]
    for name, each in report["checks"].items():
        lines.append(f"| {name} | {'ok' if each['passed'] else 'FAILED'} | {each['found']} |")
    lines.append(
        "\n| timing | device | first call, s | second call, s | ESS a second |\n|---|---|---|---|---|"
    )
    for name, by_device in report["timings"].items():
        for device, each in by_device.items():
            cells = f"FAILED: {each.get('found')} | |"
            if each["passed"]:
                cells = f"{each['first']:.1f} | {each['second']:.3f} | {each['ess'] / each['second']:,.0f}"
            lines.append(f"| {name} | {device} | {cells} |")
    lines.append("")
    if report["not timed"]:
        lines.append(f"Not timed, for lack of time: {'; '.join(report['not timed'])}.")
    if report["device"] == "cpu":
        lines.append("This ran on the CPU alone. An accelerator needs the extra `cuda`, `cuda13` or `tpu`.")
    verdict = "All is well" if report["passed"] else "Something FAILED: do not trust this device's posteriors"
    return "\n".join([*lines, f"{verdict} ({report['seconds']} s)."])
