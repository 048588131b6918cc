import numpy as np
import pytest
from scipy import special, stats

import robabc_jax as rabc
from robabc_jax.models.families.binomial import Binomial
from robabc_jax.models.families.negative_binomial import NegativeBinomial
from robabc_jax.models.families.poisson import Poisson
from robabc_jax.models.families.quantiles import gamma_parts, unit_gamma

Y = np.arange(13.0)
THREE = np.log(3) + 0 * Y
LAWS = [
    (Poisson(THREE), stats.poisson(3)),
    (Binomial(np.log(0.25) + 0 * Y, 12 + 0 * Y), stats.binom(12, 0.2)),
    (NegativeBinomial(THREE, None, 2.0), stats.nbinom(0.5, 1 / 7)),
]


@pytest.mark.parametrize(("counts", "law"), LAWS)
def test_masses_moments_and_scores_are_scipys(counts, law):
    np.testing.assert_allclose(counts.log_masses(Y), law.logpmf(Y), rtol=1e-10)
    mean, variance, skewness = law.stats("mvs")
    np.testing.assert_allclose([counts.mean[0], counts.variance[0]], [mean, variance])
    np.testing.assert_allclose(counts.skew, skewness * variance**0.5)
    scores = counts.normal_scores(Y)
    np.testing.assert_allclose(scores, stats.norm.isf(law.sf(Y) + law.pmf(Y) / 2), atol=1e-8)
    np.testing.assert_array_equal(counts.at_scores(scores), Y)


@pytest.mark.parametrize("dispersion", [1e-3, 0.3, 5.0])
def test_the_dispersions_score_is_the_slope_of_the_log_mass(dispersion):
    up, down = (NegativeBinomial(THREE, None, dispersion * each).log_masses(Y) for each in (1.01, 0.99))
    slopes = (up - down) / (0.02 * dispersion)
    found = NegativeBinomial(THREE, None, dispersion).dispersion_scores(Y)
    np.testing.assert_allclose(found, slopes, atol=0.03 * np.abs(slopes).max())


@pytest.mark.parametrize("variance", [1e-4, 0.2, 1.0, 8.0])
def test_simulated_gammas_have_scipys_distribution(variance):
    normals = np.random.default_rng(0).standard_normal((3, 400_000), np.float32)
    drawn = np.asarray(unit_gamma(np.float32(variance), gamma_parts(normals)), float)
    assert stats.kstest(special.gammainc(1 / variance, drawn / variance), "uniform").pvalue > 1e-4


def test_the_counts_of_an_enormous_mean_are_normal():
    means, scores = np.repeat([1e12, 1e16], 2), np.tile([-2.0, 1.0], 2)
    found = Poisson(None, rate=means).at_scores(scores)
    np.testing.assert_allclose((found - means) / means**0.5, scores, atol=0.01)


def test_a_column_cannot_take_the_name_of_the_dispersion():
    with pytest.raises(rabc.InputError, match="Rename that column"):
        rabc.from_formula("y ~ dispersion", {"y": Y, "dispersion": Y % 5}, family="negative_binomial")
