"""Models with group effects, or with one latent effect for each row."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, plate, sample

from studies.gallery.case import Case, codes, multiplied, opposite, scaled, table

_BATCH = table("Pastes").groupby(["batch", "cask"]).ngroup().to_numpy()


def radon(county, floor, y):
    mu_a, sd_a = sample("mu_a", dist.Normal(0, 10)), sample("sd_a", dist.HalfNormal(1))
    mu_b, sd_b = sample("mu_b", dist.Normal(0, 10)), sample("sd_b", dist.HalfNormal(1))
    with plate("counties", len(np.unique(county))):
        a, b = sample("a", dist.Normal(mu_a, sd_a)), mu_b + sd_b * sample("z", dist.Normal())
    sample("y", dist.Normal(a[county] + b[county] * floor, sample("sigma", dist.HalfNormal(1))), obs=y)


def correlated_slopes(subject, days, y):
    means = sample("means", dist.Normal(jnp.array([250.0, 0]), 100))
    root = sample("sds", dist.HalfNormal(50).expand([2]))[:, None] * sample("root", dist.LKJCholesky(2, 2.0))
    with plate("subjects", 18):
        own = sample("own", dist.MultivariateNormal(means, scale_tril=root))[subject]
    sample("y", dist.Normal(own[:, 0] + own[:, 1] * days, sample("sigma", dist.HalfNormal(50))), obs=y)


def _effects(name, index, scale):
    normals = sample(name, dist.Normal().expand([int(index.max()) + 1]))
    return sample(f"sd_{name}", dist.HalfNormal(scale)) * normals[index]


def crossed(row, column, y):
    mean = sample("mu", dist.Normal(20, 10)) + _effects("row", row, 3) + _effects("column", column, 3)
    sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(2))), obs=y)


def closure(y):
    spread = sample("spread", dist.HalfNormal(5))
    level = sample("mu", dist.Normal(60, 20)) + sample("u", dist.Normal(0, spread).expand([_BATCH.max() + 1]))
    sample("y", dist.Normal(level[_BATCH], sample("sigma", dist.HalfNormal(3))), obs=y)


def grouped_binomial(herd, period, trials, y):
    logits = sample("period", dist.Normal(0, 3).expand([4]))[period] + _effects("herd", herd, 1)
    sample("y", dist.Binomial(trials, logits=logits), obs=y)


def grouped_poisson(subject, x, y):
    fixed = sample("a", dist.Normal(0, 5)) + x @ sample("b", dist.Normal(0, 2).expand([x.shape[1]]))
    sample("y", dist.Poisson(jnp.exp(fixed + _effects("subject", subject, 1))), obs=y)


def all_ones(child, week, y):
    """Many of the children were infected at every visit."""
    with plate("children", int(child.max()) + 1):
        own = sample("own", dist.Normal(1, 1.5))
    sample("y", dist.Bernoulli(logits=own[child] + sample("b", dist.Normal()) * week), obs=y)


def eight_schools(errors, y):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    with plate("schools", len(errors)):
        sample("y", dist.Normal(deterministic("theta", mu + tau * sample("z", dist.Normal())), errors), obs=y)


def meta_analysis(errors, y):
    mu, tau = sample("mu", dist.Normal(0, 2)), sample("tau", dist.HalfNormal(1))
    with plate("trials", len(errors)):
        sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau)), errors), obs=y)


def partial_pooling(trials, y):
    mean, weight = sample("mean", dist.Uniform(0, 1)), sample("weight", dist.Pareto(1, 1.5))
    with plate("players", len(trials)):
        chance = sample("chance", dist.Beta(mean * weight, (1 - mean) * weight))
        sample("y", dist.Binomial(trials, chance), obs=y)


def measurement_error(reading, y):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfNormal(3))
    a, b = sample("a", dist.Normal(0, 5)), sample("b", dist.Normal(0, 5))
    sigma = sample("sigma", dist.HalfNormal(3))
    with plate("rows", len(y)):
        x = sample("x", dist.Normal(mu, tau))
        sample("reading", dist.Normal(x, 0.4), obs=reading)
        sample("y", dist.Normal(a + b * x, sigma), obs=y)


def _radon():
    """The shape of Gelman and Hill's survey: 919 houses in 85 counties of very unequal size."""
    random = np.random.default_rng(0)
    county = np.append(np.arange(85), random.choice(85, 834, p=random.dirichlet(np.full(85, 0.5))))
    floor = (random.random(919) < 0.17).astype(float)
    a, b = random.normal(1.5, 0.33, 85), random.normal(-0.7, 0.3, 85)
    return {"county": county, "floor": floor, "y": random.normal(a[county] + b[county] * floor, 0.73)}


def _readings():
    random = np.random.default_rng(0)
    x = random.normal(1, 1, 100)
    return {"reading": random.normal(x, 0.4), "y": random.normal(1 + 2 * x, 1.2)}


def _bcg():
    counts = table("bcg").to_numpy(float)[:, :4]
    return {"errors": np.sqrt((1 / counts).sum(1)), "y": np.log(counts) @ [1, -1, -1, 1]}


def _from(name, **columns):
    return name, lambda: {key: np.asarray(pick(table(name))) for key, pick in columns.items()}


def _level(column):
    return lambda rows: codes(rows[column])


def _number(column, dtype=float):
    return lambda rows: rows[column].astype(dtype)


_SCHOOLS = {
    "errors": np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
    "y": np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
}
_HITS = np.array([18, 17, 16, 15, 14, 14, 13, 12, 11, 11, 10, 10, 10, 10, 10, 9, 8, 7])
CASES = {
    "radon": Case(radon, "synthetic", _radon, local=("a", "z")),
    "correlated-slopes": Case(
        correlated_slopes,
        *_from("sleepstudy", subject=_level("Subject"), days=_number("Days"), y=_number("Reaction")),
        local=("own",),
    ),
    "crossed": Case(
        crossed,
        *_from("Penicillin", row=_level("plate"), column=_level("sample"), y=_number("diameter")),
        local=("row", "column"),
    ),
    "closure": Case(closure, *_from("Pastes", y=_number("strength")), local=("u",)),
    "grouped-binomial": Case(
        grouped_binomial,
        *_from(
            "cbpp",
            herd=_level("herd"),
            period=_level("period"),
            trials=_number("size", int),
            y=_number("incidence", int),
        ),
        opposite,
        ("herd",),
    ),
    "grouped-poisson": Case(
        grouped_poisson,
        *_from(
            "epil",
            subject=_level("subject"),
            x=lambda rows: scaled(rows[["lbase", "lage", "V4"]]),
            y=_number("y", int),
        ),
        multiplied,
        ("subject",),
    ),
    "all-ones": Case(
        all_ones,
        *_from("bacteria", child=_level("ID"), week=lambda rows: scaled(rows["week"]), y=_level("y")),
        opposite,
        ("own",),
    ),
    "eight-schools": Case(eight_schools, "Rubin", lambda: _SCHOOLS, local=("z", "theta")),
    "meta-analysis": Case(meta_analysis, "bcg", _bcg, local=("theta",)),
    "partial-pooling": Case(
        partial_pooling,
        "Efron and Morris",
        lambda: {"trials": np.full(18, 45), "y": _HITS},
        opposite,
        ("chance",),
    ),
    "measurement-error": Case(measurement_error, "synthetic", _readings, local=("x",)),
}
