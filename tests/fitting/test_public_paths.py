"""What must hold for every program that a public call compiles, under an accelerator's plan."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.batch_inputs import ROOT
from tests.fitting.public_paths import PATHS


def rounded_products(text):
    return [line for line in re.findall(r".*dot_general .*", text) if "[HIGHEST, HIGHEST]" not in line]


def colliding_sums(text):
    """Sums at a single index are left out."""
    sums = re.findall(
        r'stablehlo\.scatter".*unique_indices = false.*\n.*\n.*stablehlo\.add.*f\d\d>.*\n.*\n.*', text
    )
    return [each for each in sums if not re.search(r", tensor<(1x)?\dxi32>, ", each)]


def test_each_fault_would_be_found():
    def faulty(x, groups):
        return jax.ops.segment_sum(x @ x, groups, 2)

    text = jax.jit(faulty).lower(np.eye(3), np.zeros(3, int)).as_text()
    assert len(rounded_products(text)) == len(colliding_sums(text)) == 1
    if jax.default_backend() == "cpu":
        with jax.default_device("gpu"), pytest.raises(RuntimeError):
            jnp.sin(np.ones(3))


@pytest.mark.slow
@pytest.mark.parametrize("path", [each.__name__ for each in PATHS])
def test_products_are_precise_sums_unscattered_and_other_devices_untouched(path, tmp_path):
    command = [sys.executable, "-m", "tests.fitting.public_paths", str(tmp_path), path]
    subprocess.run(command, cwd=ROOT, env=os.environ | {"ROBABC_PLAN": "cuda"}, check=True, timeout=900)
    programs = {each.name: each.read_text() for each in tmp_path.glob("*.mlir")}
    assert sum(text.count("dot_general") for text in programs.values()) > 20
    assert not [name for name, text in programs.items() if rounded_products(text)]
    samplers = [text for name, text in programs.items() if "jit_mapped" in name]
    assert samplers and not any(map(colliding_sums, samplers))
