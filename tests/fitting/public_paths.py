"""Runs every public path with JAX's programs written to a folder: ``python -m ... FOLDER``.

The default device is one that does not exist, so whatever strays from the CPU is an error.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC

import robabc_jax as rabc

RANDOM = np.random.default_rng(0)
X, GROUP = np.column_stack([np.ones(60), RANDOM.normal(size=60)]), np.arange(60) % 12
Y = X @ [1.0, 2.0] + RANDOM.normal(size=12)[GROUP] + RANDOM.normal(size=60) + 30 * (np.arange(60) == 3)
TABLE = {"x": X[:, 1], "y": Y, "count": RANDOM.poisson(np.exp(1 + X[:, 1] / 2)), "g": GROUP, "f": GROUP % 2}
FEW = {"ess": 50, "device": "cpu"}


def regression(x, y):
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand([2]))
    numpyro.deterministic("turned", jnp.ones((2, 2)) @ beta)
    numpyro.sample("y", dist.Normal(x @ beta, numpyro.sample("sigma", dist.HalfNormal(5))), obs=y)


def hierarchy(x, group, y):
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand([2]))
    effects = numpyro.sample(
        "effects", dist.Normal(0, numpyro.sample("tau", dist.HalfNormal(2))).expand([12])
    )
    numpyro.sample("y", dist.Normal(x @ beta + effects[group], 1), obs=y)


def own(y):
    with jax.default_device("cpu"):
        prior = {"beta": dist.Normal(0.0, 10.0).expand([2])}
    return rabc.Model(
        lambda theta, y, x: x * rabc.psi.huber(y - x @ theta["beta"], 1.3)[:, None],
        lambda theta, noise, x: x @ theta["beta"] + noise,
        prior,
        y,
        data=X,
        weights=lambda theta, y, x: jnp.minimum(1, 1.3 / jnp.abs(y - x @ theta["beta"])),
    )


def use(posterior):
    str(posterior), posterior.estimate.weights(), posterior.predict()


def formulas():
    mixed = rabc.fit("y ~ x + factor(f) + (1 | g)", TABLE, **FEW)
    use(mixed)
    mixed.means("f"), mixed.anova()
    use(rabc.fit("count ~ x + (1 | g)", TABLE, family="poisson", **FEW))


def more_formulas():
    use(rabc.fit("count ~ x", TABLE, family="poisson", **FEW))
    use(rabc.fit("y ~ x", TABLE, estimator="mm", **FEW))
    use(rabc.fit("y ~ x + (x | g)", TABLE, sigma="~ factor(f)", **FEW))
    str(rabc.compare(rabc.from_formula("y ~ x + (1 | g) + (1 | f)", TABLE), **FEW))
    rabc.batch("y ~ x", TABLE, by="f", reduce=use, weights=True, **FEW)
    rabc.sensitivity(Y[:12], shifts=[3], **FEW)


def own_models():
    use(rabc.sample(own(Y), **FEW))
    with jax.default_device("cpu"):
        jax.jit(lambda y: rabc.estimate(own(y)).se)(Y)


def numpyro_models():
    use(rabc.sample(rabc.from_numpyro(regression, X, Y), **FEW))


def numpyro_kernels():
    use(rabc.sample(rabc.from_numpyro(hierarchy, X, GROUP, Y), **FEW))
    with jax.default_device("cpu"):
        for model, arguments in ((regression, (X, Y)), (hierarchy, (X, GROUP, Y))):
            mcmc = MCMC(rabc.RobustABC(model), num_warmup=5, num_samples=5, progress_bar=False)
            mcmc.run(jax.random.key(0), *arguments)
            mcmc.sampler.estimate.weights()


PATHS = formulas, more_formulas, own_models, numpyro_models, numpyro_kernels

if __name__ == "__main__":
    jax.config.update("jax_dump_ir_to", str(Path(sys.argv[1])))
    jax.config.update("jax_default_device", "gpu")
    globals()[sys.argv[2]]()
