"""Series, differential equations, censoring, missing predictors and a Gaussian process."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jax.experimental.ode import odeint
from numpyro import factor, handlers, sample
from numpyro.contrib.control_flow import scan

from studies.gallery.case import Case, scaled, table


def autoregression(y):
    level, sigma = sample("level", dist.Normal(0, 5)), sample("sigma", dist.HalfNormal(2))
    lags = sample("lags", dist.Normal(0, 1).expand([2]))

    def step(past, _):
        now = sample("y", dist.Normal(level + lags[0] * past[0] + lags[1] * past[1], sigma))
        return (now, past[0]), None

    with handlers.condition(data={"y": y[2:]}):
        scan(step, (y[1], y[0]), None, length=len(y) - 2)


def lagged(y):
    mean = sample("level", dist.Normal(0, 5)) + sample("lag", dist.Uniform(-1, 1)) * y[:-1]
    sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(2))), obs=y[1:])


def garch(y):
    mu, floor = sample("mu", dist.Normal()), sample("floor", dist.HalfNormal(1))
    shock = sample("shock", dist.Uniform(0, 1))
    memory = sample("memory", dist.Uniform(0, 1 - shock))

    def step(variance, now):
        return floor + shock * (now - mu) ** 2 + memory * variance, variance

    sample("y", dist.Normal(mu, jnp.sqrt(lax.scan(step, jnp.ones(()), y)[1])), obs=y)


def growth(times, y):
    rate, limit = sample("rate", dist.LogNormal(-1, 1)), sample("limit", dist.LogNormal(5.5, 1))
    first = sample("first", dist.LogNormal(1, 1))
    path = odeint(
        lambda size, _, r, k: r * size * (1 - size / k), first, times, rate, limit, rtol=1e-5, atol=1e-5
    )
    sample("y", dist.LogNormal(jnp.log(path), sample("sigma", dist.HalfNormal(0.5))), obs=y)


def _scale(x):
    return jnp.exp(sample("a", dist.Normal(5, 3)) + x @ sample("b", dist.Normal().expand([x.shape[1]])))


def censored(x, alive, y):
    law = dist.Weibull(_scale(x), sample("shape", dist.LogNormal(0, 0.5)))
    sample("y", dist.RightCensoredDistribution(law, alive), obs=y)


def hazard(x, alive, y):
    rate = 1 / _scale(x)
    factor("y", jnp.where(alive, 0, jnp.log(rate)) - rate * y)


def imputed(x, y):
    missing = np.flatnonzero(np.isnan(x))
    mu, tau = sample("mu", dist.Normal()), sample("tau", dist.HalfNormal(2))
    x = jnp.asarray(x).at[missing].set(sample("gaps", dist.Normal().expand([len(missing)]).mask(False)))
    sample("x", dist.Normal(mu, tau), obs=x)
    mean = sample("a", dist.Normal(0, 10)) + sample("b", dist.Normal(0, 2)) * x
    sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(2))), obs=y)


def gaussian_process(x, y):
    height, length = sample("height", dist.LogNormal(0, 1)), sample("length", dist.LogNormal(-1, 1))
    kernel = height**2 * jnp.exp(-(((x[:, None] - x) / length) ** 2) / 2)
    noise = (sample("sigma", dist.LogNormal(-1, 1)) ** 2 + 1e-4) * jnp.eye(len(x))
    sample("y", dist.MultivariateNormal(jnp.zeros(len(x)), kernel + noise), obs=y)


def _lives(data, values, random):
    scale = np.exp(values["a"] + data["x"] @ np.asarray(values["b"]))
    lives = scale * random.weibull(values.get("shape", 1), len(scale))
    ends = random.uniform(0, 4 * scale.mean(), len(scale))
    return {"y": np.minimum(lives, ends), "alive": lives > ends}


def _survival(name, columns):
    def data():
        rows = table(name)
        alive = np.asarray(rows["status"] == rows["status"].min())
        return {"x": scaled(rows[columns]), "alive": alive, "y": np.asarray(rows["time"], float)}

    return name, data, lambda data: 50 * (data["y"] + data["y"].mean())


def _series(name, shift=0.0):
    return name, lambda: {"y": table(name).to_numpy(float)[:, 0] - shift}


def _ozone():
    rows = table("airquality").dropna(subset="Ozone")
    return {"x": scaled(rows["Solar.R"]), "y": np.cbrt(rows["Ozone"].to_numpy())}


def _census():
    return {"times": np.arange(19.0), "y": table("uspop")["millions"].to_numpy()}


def _nile():
    return {"x": np.linspace(-1, 1, 100), "y": scaled(table("Nile")["flow"])}


CASES = {
    "scan": Case(autoregression, *_series("LakeHuron", 579)),
    "lagged": Case(lagged, *_series("lh")),
    "garch": Case(garch, *_series("SP500")),
    "odeint": Case(growth, "uspop", _census, lambda data: 50 * data["y"]),
    "censored": Case(censored, *_survival("lung", ["age", "sex"]), draw=_lives),
    "factor": Case(hazard, *_survival("veteran", ["karno"]), draw=_lives),
    "imputed": Case(imputed, "airquality", _ozone, local=("gaps",)),
    "gaussian-process": Case(gaussian_process, "Nile", _nile),
}
