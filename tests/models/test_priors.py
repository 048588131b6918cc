import numpy as np
import pytest
from scipy import stats

from robabc_jax.base.errors import InputError
from robabc_jax.models.priors.given import choose_priors, parse_prior, standard_form


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("Normal(-3, scale=2)", stats.norm(-3, 2)),
        ("StudentT(4, 1, 2)", stats.t(4, 1, 2)),
        ("Cauchy(1, 2)", stats.cauchy(1, 2)),
        ("Laplace(1, 2)", stats.laplace(1, 2)),
        ("Logistic(1, 2)", stats.logistic(1, 2)),
        ("Uniform(0.2, 9)", stats.uniform(0.2, 8.8)),
        ("HalfNormal(3)", stats.halfnorm(0, 3)),
        (" HalfCauchy(7) ", stats.halfcauchy(0, 7)),
        ("Exponential(3)", stats.expon(0, 1 / 3)),
        ("Gamma(2, 3)", stats.gamma(2, 0, 1 / 3)),
        ("InverseGamma(2, 3)", stats.invgamma(2, 0, 3)),
        ("LogNormal(1, 2)", stats.lognorm(2, 0, np.e)),
        ("Lomax(0.1, 3)", stats.lomax(0.1, 0, 3)),
    ],
)
def test_a_written_prior_keeps_its_density_when_its_units_are_taken_out(text, truth):
    form, location, scale = standard_form(parse_prior(text))
    values = np.array([0.5, 2.0, 7.0])
    density = form.log_density((values - location) / scale) - np.log(scale)
    np.testing.assert_allclose(density, truth.logpdf(values), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "LogNormal(1000, 1)",
        "LogNormal(-1000, 1)",
        "Gamma(2, 1e-320)",
        "Exponential(1e-320)",
        "Uniform(-1e308, 1e308)",
    ],
)
def test_a_prior_beyond_the_range_of_floats_is_refused(text):
    with pytest.raises(InputError, match=r"prior_variance for v, .* no float can hold"):
        choose_priors("prior_variance", text, {"v": None})
