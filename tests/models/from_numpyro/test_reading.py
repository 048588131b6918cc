"""What is read from a NumPyro function, and what is refused."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.infer.util import potential_energy
from scipy import stats

import robabc_jax as rabc
from robabc_jax.models.from_numpyro.screen.columns import setting_of
from robabc_jax.models.from_numpyro.tracing.reading import read
from tests import numpyro_models as models

X, Y = models.CASES["linear"].data()


def mu():
    return sample("mu", dist.Normal())


def observe(distribution, y):
    sample("y", distribution, obs=y)


def subsampled(y):
    mean = mu()
    with numpyro.plate("rows", len(y), subsample_size=10) as rows:
        observe(dist.Normal(mean), jnp.asarray(y)[rows])


def two_flat_intercepts(y):
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    observe(dist.Normal(sample("a", flat) + sample("b", flat)), y)


def mixture(y):
    parts = dist.Normal(jnp.stack([mu(), 5.0]))
    observe(dist.MixtureSameFamily(dist.Categorical(jnp.ones(2) / 2), parts), y)


def looping(y):
    observe(dist.Normal(jax.lax.while_loop(lambda value: value < 3, lambda value: value + 1, mu())), y)


REFUSED = {
    "'k' is discrete.*sum it out": lambda y: observe(dist.Normal(sample("k", dist.Bernoulli(0.5))), y),
    "summed factor statement.*robabc_jax.Model": lambda y: numpyro.factor("fit", -((y - mu()) ** 2).sum()),
    "'y' is one joint observation": lambda y: observe(dist.GaussianRandomWalk(jnp.exp(mu()), len(y)), y),
    "'rows' is subsampled": subsampled,
    "improper prior.*proper prior": two_flat_intercepts,
    "no observed site": lambda y: observe(dist.Normal(mu()), None),
    "no latent site": lambda y: observe(dist.Normal(), y),
    "the data say nothing": lambda y: (mu(), observe(dist.Normal(), y)),
    "transformed inside the model": lambda y: observe(dist.Normal(mu() * y[:-1]), jnp.diff(y)),
    "support of 'y' depends": lambda y: observe(dist.Uniform(-20, 20 + mu()), y),
    "used once": lambda y: observe(dist.Normal(mu() * jnp.ones((len(y), 1))), y),
    "at index .*cannot produce": lambda y: observe(dist.Poisson(jnp.exp(mu())), y),
    "cannot be compiled.*TracerBool": lambda y: observe(dist.Normal(1.0 if mu() > 0 else 0.0), y),
    "cannot be compiled.*while_loop": looping,
}
WITHOUT_EQUATIONS = {
    "latent variable for each row": lambda y: observe(
        dist.Normal(sample("z", dist.Normal().expand([len(y)]))), y
    ),
    "factor statement": lambda y: numpyro.factor("fit", -((y - mu()) ** 2)),
    "61 parameters": lambda y: observe(dist.Normal(sample("b", dist.Normal().expand([61]))[0]), y),
    "its own observed values": lambda y: observe(dist.Normal(mu() * y[:-1]), y[1:]),
    "observed value of 'y' depends": lambda y: observe(dist.Normal(), y - mu()),
    "jumps at the mode.*SoftLaplace": lambda y: observe(dist.Laplace(mu()), y),
    "no default estimating function.*estimating_function=": mixture,
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_work_is_refused_with_the_reason_and_a_way_out(message):
    with pytest.raises(rabc.InputError, match=message):
        rabc.from_numpyro(REFUSED[message], Y)


@pytest.mark.parametrize("message", WITHOUT_EQUATIONS)
def test_the_paper_s_method_is_refused_with_the_reason(message):
    with pytest.raises(rabc.InputError, match=f'{message}.*method "screened"'):
        rabc.from_numpyro(rabc.RobustABC(WITHOUT_EQUATIONS[message], method="exact"), Y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clip": 0}, "clip must be positive"),
        ({"method": "classical"}, "method must be"),
        ({"method": "screened", "guard": False}, "needs the screen"),
        ({"correction": len}, "belongs to an estimating_function"),
        ({"start": np.ones(3)}, "start must be a dict"),
        ({"start": {"slope": 1}}, "start names"),
        ({"start": {"sigma": -1}}, "outside the support"),
        ({"estimating_function": lambda theta, y, data: y[:2]}, r"must be \(3,\)"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(rabc.InputError, match=message):
        rabc.from_numpyro(rabc.RobustABC(models.linear, **options), X, y=Y)


def test_a_missing_response_is_named():
    with pytest.raises(rabc.InputError, match=r"observes nan at index \[7\]"):
        rabc.from_numpyro(models.linear, X, y=np.where(np.arange(len(Y)) == 7, np.nan, Y))


def test_constrained_vector_and_dependent_priors_have_numpyro_s_density():
    def priors():
        top = sample("top", dist.Gamma(2.0, 1.0))
        below = sample("below", dist.Uniform(0, top))
        shares = sample("shares", dist.Dirichlet(top * jnp.ones(3)))
        with numpyro.plate("pair", 2):
            root = sample("root", dist.LKJCholesky(2, 2.0))
        return dist.Normal(shares[0] + root[0, 1, 0], below)

    program, position = read(lambda y: observe(priors(), y), (Y,), {}).program, np.linspace(-1, 1, 6)
    ours = jax.jit(type(program).log_prior)(program, position)
    theirs = jax.jit(lambda free: -potential_energy(priors, (), {}, free))(program.free(position))
    assert float(ours) == pytest.approx(float(theirs), rel=1e-5)


def test_whatever_a_masked_row_holds_the_response_is_no_predictor_of_its_outliers():
    def function(x, y, seen):
        with handlers.mask(mask=seen):
            observe(dist.Normal(mu() * jnp.where(seen, x, 0)), y)

    seen, x = np.arange(30) > 2, np.linspace(0, 1, 30)
    reading = read(function, (np.where(seen, x, np.nan), np.where(seen, np.arange(30.0), -1), seen), {})
    assert list(setting_of(reading, reading.units[0], seen, x[seen], 0 * x[seen]).predictors) == ["x"]


@pytest.mark.slow
def test_masks_several_sites_and_arguments_that_python_must_see():
    # The names are those of our own options, and they still reach the function.
    def function(group, y, counts, *, clip, fn):
        with numpyro.plate("groups", len(np.unique(group))):
            level = sample("level", dist.Normal(0, clip))
        with handlers.mask(mask=~jnp.isnan(y)):
            sample(fn, dist.Normal(level[group], 1), obs=y)
        sample("counts", dist.Poisson(sample("rate", dist.Exponential(0.1))), obs=counts)

    group, y, counts = np.arange(len(Y)) % 2, Y.copy(), stats.poisson.rvs(4, size=30, random_state=0)
    y[:10] = np.nan
    unclipped = rabc.RobustABC(function, clip=np.inf, guard=False)
    model = rabc.from_numpyro(unclipped, group, y, counts, clip=10.0, fn="y")
    found = rabc.estimate(model)
    expected = [np.nanmean(y[0::2]), np.nanmean(y[1::2]), counts.mean()]
    np.testing.assert_allclose(found.theta, expected, rtol=1e-5)
    np.testing.assert_allclose(found.se, np.sqrt([1 / 45, 1 / 45, counts.mean() / 30]), rtol=1e-3)
    assert found.n_obs == 120
    posterior = rabc.Posterior({"level": np.zeros((1, 4, 2)), "rate": np.ones((1, 4))}, model=model)
    drawn = posterior.plot("predictive").axes[0].lines[-1].get_xdata()
    np.testing.assert_array_equal(drawn, np.sort([*y[10:], *counts]))
    assert len(posterior.predict()) == 130


@pytest.mark.slow
def test_a_row_with_no_trials_changes_nothing():
    def function(trials, y):
        observe(dist.Binomial(trials, logits=mu()), y)

    unclipped = rabc.RobustABC(function, clip=np.inf, guard=False)
    found = rabc.estimate(rabc.from_numpyro(unclipped, np.array([5, 0, 7, 8]), np.array([1, 0, 2, 2])))
    assert found.theta[0] == pytest.approx(np.log(5 / 15), rel=1e-6)
    assert found.se[0] == pytest.approx(np.sqrt(1 / 5 + 1 / 15), rel=1e-4)


def test_data_that_the_function_captures_are_read_afresh_and_in_either_precision():
    def mean():
        return mu() * x

    def function():
        observe(dist.Normal(mean()), data["y"])

    x, data = X.copy(), {"y": Y}
    # Compiled code that holds these arrays in single precision, as an earlier run of NUTS would.
    earlier = jax.jit(lambda value: potential_energy(function, (), {}, {"mu": value}))
    earlier(0.0)
    for sign in (1, -1):
        x = sign * x
        found = rabc.estimate(rabc.from_numpyro(rabc.RobustABC(function, clip=np.inf, guard=False)))
        assert found.theta[0] == pytest.approx(x @ Y / (x @ x), rel=1e-6)


def test_the_guard_does_not_pass_off_a_wrong_model_as_outliers():
    x, _ = models.CASES["poisson"].data()
    overdispersed = stats.nbinom.rvs(1, 1e-3, size=len(x), random_state=0)
    reporter = rabc.from_numpyro(models.poisson, x, y=overdispersed).reporter
    assert not reporter.set_aside.rows
    assert re.search("too many to be outliers.*NegativeBinomial2", reporter.data_warnings[0].text)
