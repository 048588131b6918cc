"""A prior far from the data is named before sampling, and one that merely informs is not."""

from pathlib import Path

import jax.numpy as jnp
import numpyro.distributions as dist
import pytest

import robabc_jax as rabc
from robabc_jax.cli.main import main
from robabc_jax.models.linear import units
from robabc_jax.samplers.engine.driver import Driver
from robabc_jax.samplers.exact.sampler import ExactSampler
from tests.support import ERGO

CASE = Path(__file__).parents[1] / "cases" / "prior_intercept.csv"


@pytest.fixture
def no_sampling(monkeypatch):
    class Sampled(Exception):
        pass

    def run(*_):
        raise Sampled

    monkeypatch.setattr(Driver, "run", run)
    monkeypatch.setattr(Driver, "prepare", lambda *_: None)
    return Sampled


def ergo(shift=0.0, **priors):
    data = rabc.dataset("ergoStool")
    return rabc.from_formula(ERGO, data.assign(effort=data["effort"] + shift), **priors)


@pytest.mark.parametrize("method", ["exact", "mcmc", "adjusted"])
def test_a_posterior_out_of_reach_stops_with_the_distance(method, no_sampling):
    with pytest.raises(
        rabc.ConvergenceError, match=r"Intercept is 448\.5, 45 prior sds away .* Normal\(0, 10\)"
    ):
        rabc.sample(ergo(440, prior_fixed="Normal(0, 10)"), method=method)


def test_the_classical_posterior_is_sampled_after_a_warning(no_sampling):
    with pytest.warns(rabc.RobustABCWarning, match="45 prior sds away"), pytest.raises(no_sampling):
        rabc.sample(ergo(440, prior_fixed="Normal(0, 10)"), method="classical")


@pytest.mark.parametrize(
    ("priors", "named"),
    [
        (
            {"prior_fixed": {"Intercept": "Uniform(0, 1)"}},
            r"Intercept is 8.474, 2[34] prior sds .* which excludes it",
        ),
        (
            {"prior_variance": {"var(residual)": "Gamma(100, 10000)"}},
            r"var\(residual\) is 1.299, 1,29. prior sds",
        ),
        (
            {"prior_variance": {"var(residual)": "LogNormal(9, 0.1)"}},
            r"var\(residual\) is 1.299, 8[678] prior sds",  # (9 - log 1.299) / 0.1 = 87
        ),
    ],
)
def test_bounded_priors_and_those_of_variances_are_checked(priors, named, no_sampling):
    with pytest.raises(rabc.ConvergenceError, match=named):
        rabc.sample(ergo(**priors))


@pytest.mark.filterwarnings("error::robabc_jax.base.errors.RobustABCWarning")
@pytest.mark.parametrize(
    "priors",
    [
        {"prior_fixed": "Cauchy(0, 10)"},
        {"prior_variance": "HalfCauchy(0.01)"},
        {"prior_variance": "HalfCauchy(1e8)"},
        {},
    ],
    ids=str,
)
def test_heavy_tails_wide_priors_and_the_defaults_are_no_conflict(priors, no_sampling):
    with pytest.raises(no_sampling):
        rabc.sample(ergo(440, **priors))


def test_a_default_prior_is_never_blamed(no_sampling, monkeypatch):
    monkeypatch.setattr(units, "residual_prior", lambda *_: dist.LogNormal(9, 0.1))
    with pytest.raises(rabc.ConvergenceError, match=r"var\(residual\) is 1.299, where .* 8.1e\+03") as caught:
        rabc.sample(
            ergo(prior_fixed="Normal(0, 50)", prior_variance={"var(Intercept|Subject)": "HalfCauchy(7)"})
        )
    assert "prior" not in str(caught.value)


@pytest.mark.parametrize("priors", [{}, {"prior_fixed": {"Intercept": "Normal(0, 50)"}}], ids=str)
def test_chains_that_have_not_converged_suspect_only_a_given_prior(priors, monkeypatch):
    monkeypatch.setattr(Driver, "converged", lambda *_: False)
    monkeypatch.setattr(ExactSampler, "gave_up", lambda *_: False)
    (warning,) = rabc.sample(ergo(**priors), ess=100).warnings
    assert "have not converged" in warning and ("prior" in warning) == bool(priors)


def test_a_users_own_model_is_checked(no_sampling):
    def own(prior):
        y = 50 + jnp.sin(jnp.arange(20.0))
        return rabc.Model(
            lambda theta, y, data: jnp.tanh(y - theta["mu"]).sum(),
            lambda theta, noise, data: theta["mu"] + noise,
            {"mu": prior},
            y,
            start={"mu": 50.0},
        )

    with pytest.raises(rabc.ConvergenceError, match=r"mu is 50.*, 25 prior sds away"):
        rabc.sample(own(dist.Normal(0.0, 2.0)))
    with pytest.raises(no_sampling):
        rabc.sample(own(dist.ImproperUniform(dist.constraints.positive, (), ())))


def test_the_command_explains_at_once(capsys, no_sampling):
    assert main(["fit", str(CASE), "rt ~ day + (1|id)", "--prior-fixed", "Normal(0, 10)"]) == 2
    assert "Intercept is 456.5, 46 prior sds away" in capsys.readouterr().err
