"""Models with no latent structure."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, plate, sample

from studies.gallery.case import Case, codes, multiplied, opposite, scaled, table


def _predictor(x, scale=2.5):
    return sample("a", dist.Normal(0, 10 * scale)) + x @ sample(
        "b", dist.Normal(0, scale).expand([x.shape[1]])
    )


def linear(x, y):
    mean, sigma = _predictor(x, 10), sample("sigma", dist.HalfNormal(10))
    with plate("rows", len(x)):
        sample("y", dist.Normal(mean, sigma), obs=y)


def student(x, y):
    mean, sigma = _predictor(x, 10), sample("sigma", dist.HalfNormal(10))
    sample("y", dist.StudentT(sample("nu", dist.Gamma(2, 0.1)), mean, sigma), obs=y)


def saturation(x, y):
    top, half = sample("top", dist.Normal(200, 100)), sample("half", dist.LogNormal(-2, 2))
    sample("y", dist.Normal(top * x / (half + x), sample("sigma", dist.HalfNormal(30))), obs=y)


def gamma(x, y):
    mean, shape = jnp.exp(_predictor(x)), sample("shape", dist.Exponential(0.1))
    sample("y", dist.Gamma(shape, shape / mean), obs=y)


def negative_binomial(x, y):
    sample("y", dist.NegativeBinomial2(jnp.exp(_predictor(x)), sample("size", dist.Exponential(0.2))), obs=y)


def zero_inflated(x, y):
    sample("y", dist.ZeroInflatedPoisson(sample("gate", dist.Beta(2, 2)), jnp.exp(_predictor(x))), obs=y)


def logistic(x, y):
    sample("y", dist.Bernoulli(logits=_predictor(x)), obs=y)


def ordinal(x, y):
    b = sample("b", dist.Normal(0, 2).expand([x.shape[1]]))
    cuts = dist.TransformedDistribution(dist.Normal(0, 2).expand([2]), dist.transforms.OrderedTransform())
    sample("y", dist.OrderedLogistic(x @ b, sample("cuts", cuts)), obs=y)


def mixture(y):
    means = sample("means", dist.Normal(jnp.array([2.0, 4.5]), 0.5))
    parts = dist.Normal(means, sample("sds", dist.LogNormal(-1, 0.5).expand([2])))
    shares = dist.Categorical(sample("shares", dist.Dirichlet(jnp.full(2, 5.0))))
    with plate("rows", len(y)):
        sample("y", dist.MixtureSameFamily(shares, parts), obs=y)


def horseshoe(x, y):
    tau = sample("tau", dist.HalfCauchy(0.2))
    with plate("columns", x.shape[1]):
        b = deterministic("b", tau * sample("local", dist.HalfCauchy(1)) * sample("z", dist.Normal()))
    sample("y", dist.Normal(sample("a", dist.Normal()) + x @ b, sample("sigma", dist.HalfNormal(1))), obs=y)


def _columns(name, response, predictors, transform=np.asarray):
    def data():
        rows = table(name).dropna(subset=[response, *predictors])
        if "Freq" in rows:
            rows = rows.loc[rows.index.repeat(rows["Freq"])]
        x = [rows[each] if rows[each].dtype.kind in "fi" else codes(rows[each]) for each in predictors]
        return {"x": scaled(np.column_stack(x)), "y": transform(rows[response])}

    return name, data


def _floats(values):
    return np.asarray(values, float)


def _crime():
    logs = np.log(table("UScrime").drop(columns="So"))
    return {"x": scaled(logs.drop(columns="y")), "y": scaled(logs["y"])}


def _satisfaction(values):
    return np.asarray(values.map({"Low": 0, "Medium": 1, "High": 2}))


def _puromycin():
    return dict(zip("xy", _floats(table("Puromycin")).T, strict=True))


_OZONE = "airquality", "Ozone", ["Wind", "Temp"], _floats
CASES = {
    "linear": Case(linear, *_columns("RatPupWeight", "weight", ["Lsize", "sex", "Treatment"])),
    "student-t": Case(student, *_columns(*_OZONE)),
    "saturation": Case(saturation, "Puromycin", _puromycin),
    "gamma": Case(gamma, *_columns(*_OZONE), multiplied),
    "negative-binomial": Case(
        negative_binomial, *_columns("quine", "Days", ["Eth", "Sex", "Lrn"]), multiplied
    ),
    "zero-inflated": Case(zero_inflated, *_columns("Salamanders", "count", ["mined"]), multiplied),
    "logistic": Case(logistic, *_columns("Pima", "type", ["glu", "bmi", "ped", "age"], codes), opposite),
    "ordinal": Case(ordinal, *_columns("housing", "Sat", ["Infl", "Cont"], _satisfaction), opposite),
    "mixture": Case(mixture, "faithful", lambda: {"y": _floats(table("faithful")["eruptions"])}),
    "horseshoe": Case(horseshoe, "UScrime", _crime, local=("local", "z")),
}
