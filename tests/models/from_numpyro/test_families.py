"""Simulators and quadrature of the observed distributions, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from robabc_jax.models.families import quantiles as of_counts
from robabc_jax.models.from_numpyro.laws import deviances, quantiles
from robabc_jax.models.from_numpyro.laws.families import Family
from robabc_jax.models.from_numpyro.laws.quadrature import nodes_and_weights
from robabc_jax.models.from_numpyro.tracing.program import unchecked

DRAWS = 20_000
CATEGORIES = stats.rv_discrete(values=([0, 1, 2], np.diff([0, *special.expit([-1.5, 0.5]), 1])))
FAMILIES = {
    "log-normal": (lambda: dist.LogNormal(1.0, 0.4), stats.lognorm(0.4, scale=np.e)),
    "exponential": (lambda: dist.Exponential(2.0), stats.expon(scale=0.5)),
    "Weibull": (lambda: dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    "gamma": (lambda: dist.Gamma(0.3, 2.0), stats.gamma(0.3, scale=0.5)),
    "inverse gamma": (lambda: dist.InverseGamma(9.0, 2.0), stats.invgamma(9, scale=2)),
    "Student": (lambda: dist.StudentT(9.0, 1.0, 2.0), stats.t(9, 1, 2)),
    "beta": (lambda: dist.BetaProportion(0.25, 8.0), stats.beta(2, 6)),
    "by inverse CDF": (lambda: dist.TruncatedNormal(1.0, 2.0, low=0.0), stats.truncnorm(-0.5, np.inf, 1, 2)),
    "Poisson": (lambda: dist.Poisson(4000.0), stats.poisson(4000)),
    "negative binomial": (lambda: dist.NegativeBinomial2(30.0, 1.5), stats.nbinom(1.5, 1.5 / 31.5)),
    "Bernoulli": (lambda: dist.Bernoulli(logits=-1.0), stats.bernoulli(special.expit(-1))),
    "binomial": (lambda: dist.Binomial(200, 0.99), stats.binom(200, 0.99)),
    "beta-binomial": (lambda: dist.BetaBinomial(2.0, 3.0, 12), stats.betabinom(12, 2, 3)),
    "ordered": (lambda: dist.OrderedLogistic(0.5, np.array([-1.0, 1.0])), CATEGORIES),
    "by key": (lambda: dist.Geometric(0.2), stats.geom(0.2, loc=-1)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_and_quadrature_follow_the_distribution(name):
    make, exact = FAMILIES[name]

    @jax.jit
    def both(noise):
        with unchecked():
            family = Family.of(d := make())
            rebuilt = family.recipe.build(row[0] for row in family.recipe.rows(d, (1,)))
            return family.draw(d, noise[:, : family.normals]), *nodes_and_weights(family, rebuilt)

    with jax.enable_x64(True):
        draws, nodes, weights = map(np.asarray, both(np.random.default_rng(0).normal(size=(DRAWS, 5))))
    points = exact.ppf(np.linspace(0.01, 0.99, 50))
    # The Dvoretzky-Kiefer-Wolfowitz bound at 1e-4.
    assert np.abs((draws[:, None] <= points).mean(0) - exact.cdf(points)).max() < np.sqrt(5 / DRAWS)
    # The error of a plain average over as many points as the largest rule has.
    assert abs(weights @ nodes - exact.mean()) < exact.std() / np.sqrt(512)
    assert weights @ (nodes - exact.mean()) ** 2 == pytest.approx(exact.var(), rel=2 * np.sqrt(2 / 512))


def test_gamma_variates_match_the_inverse_cdf():
    shape, noise = np.meshgrid(np.geomspace(0.01, 1e6, 40), np.linspace(-5.5, 5.5, 41))
    with jax.enable_x64(True):
        found = np.asarray(jax.jit(quantiles.log_gamma)(shape, np.stack([noise, 0 * noise + 40], -1)))
    expected = np.log(stats.gamma.ppf(stats.norm.cdf(noise), shape + 1))
    assert np.abs((found - expected) * np.sqrt(shape + 1)).max() < 1e-3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_counts_match_the_inverse_cdf(dtype):
    generator = np.random.default_rng(0)
    noise, chance = generator.normal(size=DRAWS).astype(dtype), generator.random(DRAWS).astype(dtype)
    size = np.exp(generator.uniform(-5, 9, DRAWS)).astype(dtype)
    level, trials = stats.norm.cdf(noise), np.floor(size)
    with jax.enable_x64(dtype == np.float64):
        poisson = np.asarray(jax.jit(of_counts.poisson)(size, noise))
        binomial = np.asarray(jax.jit(of_counts.binomial)(trials, chance, 1 - chance, noise))
    for error in (
        poisson - stats.poisson.ppf(level, size),
        binomial - stats.binom.ppf(level, trials, chance),
    ):
        assert np.abs(error).max() <= 1 and np.mean(error != 0) < 1 / 2000


def test_the_score_in_a_mixture_is_that_of_its_distribution_function():
    weights, centres = np.array([0.8, 0.2]), np.array([0.0, 6.0])
    values = np.array([-40, -3, 0.2, 1.2, 3, 6.5, 9, 50])
    tails = (weights * stats.norm.sf(values[1:-1, None], centres)).sum(1)
    parts = [dist.Normal(centres, 1.0), [dist.Normal(each, 1.0) for each in centres]]
    for law in (dist.Mixture(dist.Categorical(weights), each) for each in parts):
        found = deviances.score(law, jnp.asarray(values))
        np.testing.assert_allclose(found, [-40, *stats.norm.isf(tails), 44], rtol=1e-3)
