"""Count models with random effects or a dispersion: against NumPyro's NUTS, against R, and with outliers."""

import json
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import special

import robabc_jax as rabc
from tests.support import assert_same_posterior

R_FITS = json.loads((Path(__file__).parents[2] / "reference" / "counts.json").read_text())
PRIORS = {"prior_fixed": "Normal(0, 3)", "prior_variance": "HalfCauchy(1)"}
ROWS = np.arange(240)
# The formula, and each random term's levels and whether it is a slope.
STRUCTURES = {
    "poisson": ("y ~ x + (x || a)", [(ROWS // 8, False), (ROWS // 8, True)]),
    "binomial": ("y / 5 ~ x + (1 | a) + (1 | b)", [(ROWS // 12, False), (ROWS % 12, False)]),
    "negative_binomial": ("y ~ x + (1 | a) + (1 | b)", [(ROWS // 16, False), (ROWS // 4, False)]),
}


def law(family, predictor, dispersion):
    if family == "binomial":
        return dist.Binomial(5, logits=predictor)
    return (
        dist.Poisson(jnp.exp(predictor))
        if family == "poisson"
        else dist.NegativeBinomial2(jnp.exp(predictor), 1 / dispersion)
    )


def by_numpyro(family, x, y):
    terms = STRUCTURES[family][1]

    def model():
        beta = numpyro.sample("beta", dist.Normal(0, 3).expand([2]))
        variances = numpyro.sample(
            "variances", dist.HalfCauchy(1).expand([2 + (family == "negative_binomial")])
        )
        predictor = beta[0] + beta[1] * x
        for i, (index, slope) in enumerate(terms):
            effects = numpyro.sample(f"u{i}", dist.Normal().expand([int(index.max()) + 1]))
            predictor += variances[i] ** 0.5 * effects[index] * (x if slope else 1)
        numpyro.sample("y", law(family, predictor, variances[-1]), obs=y)

    sampler = MCMC(NUTS(model), num_warmup=400, num_samples=4000, progress_bar=False)
    sampler.run(jax.random.key(0))
    return np.concatenate([sampler.get_samples()[name] for name in ("beta", "variances")], 1).T


@pytest.mark.slow
@pytest.mark.parametrize("family", STRUCTURES)
def test_clean_counts_give_nearly_the_posterior_of_numpyro(family):
    (formula, terms), random = STRUCTURES[family], np.random.default_rng(2)
    x = random.normal(size=len(ROWS))
    predictor = 0.4 * x + (family != "binomial")
    for index, slope in terms:
        predictor += random.normal(0, 0.6, index.max() + 1)[index] * (x / 2 if slope else 1)
    means = np.exp(predictor) * (random.gamma(3, 1 / 3, len(x)) if family == "negative_binomial" else 1)
    y = random.binomial(5, special.expit(predictor)) if family == "binomial" else random.poisson(means)
    data = {"y": y, "x": x, "a": terms[0][0], "b": terms[1][0]}
    model = rabc.from_formula(formula, data, family=family, **PRIORS)
    robust, reference = rabc.sample(model), by_numpyro(family, x, y)
    table, (low, middle, high) = robust.summary(), np.quantile(reference, [0.025, 0.5, 0.975], 1)
    assert robust.method == "adjusted" and "approximate" in str(robust) and not robust.warnings
    assert not any(robust.estimate.set_aside.values())  # As on 19 clean data sets in 20.
    assert (np.abs(table["median"] - middle) < 0.5 * reference.std(1)).all()
    np.testing.assert_allclose((table["q97.5"] - table["q2.5"]) / (high - low), 1, atol=0.25)
    classical = rabc.sample(model, method="classical", ess=500)
    assert_same_posterior(classical.draws, dict(zip(classical.draws, reference[:, None], strict=True)))


def fit(name, data):
    return rabc.fit(R_FITS[name]["formula"], data, family=R_FITS[name]["family"], ess=500)


@cache
def as_published(name):
    return fit(name, rabc.dataset(name))


@pytest.mark.slow_cases("Salamanders")
@pytest.mark.parametrize("name", R_FITS)
def test_coefficients_are_near_rs_or_the_rows_that_explain_the_gap_are_named(name):
    posterior, case = as_published(name), R_FITS[name]
    gaps = np.abs(posterior.summary()["median"].to_numpy()[: len(case["se"])] - case["fixed"]) / case["se"]
    overdispersed = any("negative_binomial" in each for each in posterior.warnings)
    # glmmTMB gives the counts of epil a size of 7.4.
    assert posterior.method == "adjusted" and overdispersed == (name == "epil")
    assert gaps.max() < (1.5 if posterior.estimate.guarded_rows or overdispersed else 0.6)


@pytest.mark.slow_cases("Salamanders-count-site")
@pytest.mark.parametrize(
    ("name", "response", "group"),
    [("epil", "y", "subject"), ("Salamanders", "count", "site"), ("quine", "Days", None)],
)
def test_counts_of_a_thousand_and_a_wild_group_move_no_median_by_an_sd(name, response, group):
    data, before = rabc.dataset(name), as_published(name).summary()
    rows = np.random.default_rng(1).choice(len(data), round(0.03 * len(data)), replace=False)
    fits = [fit(name, data.assign(**{response: data[response].mask(data.index.isin(rows), 1000)}))]
    assert {str(row) for row in rows} <= set(fits[0].estimate.guarded_rows)
    if group:
        level = data.groupby(group)[response].sum().sort_values().index[-8]
        fits.append(
            fit(name, data.assign(**{response: data[response] * np.where(data[group] == level, 200, 1)}))
        )
        assert (group, str(level)) in fits[1].estimate.guarded_groups
        assert fits[1].estimate.weights(group).loc[str(level), "probability"] > 0.9
        effects = [
            each.estimate.random_effects(group).loc[str(level)].item()
            for each in (as_published(name), fits[1])
        ]
        assert effects[1] - effects[0] == pytest.approx(np.log(200), abs=0.7)
    for posterior in fits:
        assert (np.abs(posterior.summary()["median"] - before["median"]) < before["sd"]).all()


def test_predictions_means_and_tests_survive_saving(tmp_path):
    posterior, data = as_published("Salamanders"), rabc.dataset("Salamanders")
    fitted = posterior.predict(draws=300)
    # A site's mean is shrunk a little towards that of its kind.
    by_site = data.assign(fitted=fitted["mean"].to_numpy()).groupby("site")[["count", "fitted"]].mean()
    assert by_site.corr().iloc[0, 1] > 0.97
    assert by_site["fitted"].mean() == pytest.approx(data["count"].mean(), rel=0.1)
    assert (data["count"].to_numpy() <= fitted["upper"]).mean() > 0.96

    posterior.save(tmp_path / "fit.nc")
    loaded, draws = rabc.load(tmp_path / "fit.nc"), posterior.draws
    ratio = loaded.means("mined", scale="response").pairs().summary()["median"].item()
    assert ratio == pytest.approx(np.median(np.exp(-draws["mined[T.yes]"])))
    assert (loaded.anova()["fbst"] < 0.01).all()
    np.testing.assert_allclose(loaded.variances().draws["size"], 1 / draws["dispersion"])
    typical = loaded.predict({"spp": ["DES-L"], "mined": ["no"]}, population=True)
    assert typical["mean"].item() == pytest.approx(np.exp(draws["Intercept"]).mean(), rel=0.03)


@pytest.mark.slow
def test_a_level_of_zeros_is_left_to_the_likelihood_and_says_so():
    data = rabc.dataset("cbpp")
    data.loc[data["period"] == 4, "incidence"] = 0
    posterior = fit("cbpp", data)
    assert posterior.method == "screened" and "screened data" in str(posterior)
    assert "only the prior bounds factor(period)[T.4]" in posterior.warnings[0]
    assert np.quantile(posterior.draws["factor(period)[T.4]"], 0.975) < -2.5


@pytest.mark.slow
def test_a_batch_of_padded_models_agrees_with_single_fits():
    data, case = rabc.dataset("cbpp"), R_FITS["cbpp"]
    tables = {"all": data, "fewer": data[data["herd"] != 15]}
    joined = {name: np.concatenate([each[name] for each in tables.values()]) for name in data}
    joined["part"] = np.repeat(list(tables), [len(each) for each in tables.values()])
    options = {"family": "binomial", "method": "adjusted", "ess": 500, "progress": False}
    fits = rabc.batch(case["formula"], joined, by="part", **options)
    assert set(fits.statuses.values()) == {"ok"}
    assert_same_posterior(fits["all"].draws, as_published("cbpp").draws)
