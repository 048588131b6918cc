import os
import subprocess
import sys

import numpy as np
import numpyro.distributions as dist
import pytest

from robabc_jax.jit.ordering import as_given, in_order
from tests.batch_inputs import ROOT

LOWERED = """
import hashlib, jax, numpy as np, numpyro.distributions as dist, robabc_jax as rabc
priors = {"mu": dist.TruncatedNormal(1.0, 2.0, low=-3.0, high=9.0), "scale": dist.Gamma(2.0, 3.0)}
y = np.arange(9.0) % 4
own = rabc.Model(lambda t, y, _: y[:2] - t["mu"], lambda t, u, _: t["mu"] + t["scale"] * u, priors, y)
spread = dist.Weibull(2.0, 3.0)
built_in = rabc.from_formula("y ~ 1", {"y": y}, prior_fixed=priors["mu"], prior_variance=spread)
print([float(leaf) for leaf in jax.tree.leaves(priors)])
for each in (own.problem.parameters, built_in.problem.parameters):
    text = jax.jit(lambda each: each.log_prior(np.ones((2, 1)))).lower(each).as_text()
    print(hashlib.sha256(text.encode()).hexdigest(), jax.tree.leaves(each))
"""


@pytest.mark.slow
def test_priors_lower_to_one_program_under_any_hash_seed():
    def run(seed):
        settings = os.environ | {"PYTHONHASHSEED": seed}
        command = [sys.executable, "-c", LOWERED]
        return subprocess.check_output(command, cwd=ROOT, env=settings, text=True, timeout=200).splitlines()

    (numpyros, *first), (other, *second) = run("1"), run("2")
    assert numpyros != other and first == second


def test_a_nested_distribution_comes_back_as_it_was():
    mixing, parts = (
        dist.Categorical(np.array([0.3, 0.7])),
        [dist.Normal(1.0, 2.0), dist.StudentT(3.0, 4.0, 5.0)],
    )
    for prior in (
        dist.MixtureGeneral(mixing, parts),
        dist.LogNormal(1.0, 2.0),
        parts[1].expand([2]).to_event(),
    ):
        point = np.full(prior.shape(), 0.7)
        assert as_given(in_order(prior)).log_prob(point) == prior.log_prob(point)
