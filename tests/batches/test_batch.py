import weakref

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import robabc_jax as rabc
from robabc_jax.batches.chunk import Fitter
from tests.batch_inputs import ESS, LINE, assert_same_draws, lines, samples
from tests.support import LEVELS, assert_quantile


def _residuals(theta, y, data):
    return jnp.sum(y - theta["mu"])


def _shifted(theta, noise, data):
    return theta["mu"] + noise


def _log_likelihood(theta, y, data):
    return -jnp.sum((y - theta["mu"]) ** 2) / 2


def normal_mean(y, centre, sd=0.5):
    prior = {"mu": dist.Normal(centre, sd)}
    return rabc.Model(_residuals, _shifted, prior, y, log_likelihood=_log_likelihood)


@pytest.mark.slow_cases("classical")
@pytest.mark.parametrize("method", ["exact", "adjusted", "classical"])
def test_each_model_gets_the_conjugate_posterior_of_its_own_data_and_prior(method):
    ys = np.random.default_rng(0).normal(np.arange(5)[:, None], 1, (5, 12))
    result = rabc.batch({i: normal_mean(y, i + 0.5) for i, y in enumerate(ys)}, method=method, ess=ESS)
    assert result.statuses == dict.fromkeys(range(5), "ok")
    for i, y in enumerate(ys):
        truth = stats.norm((y.sum() + 4 * (i + 0.5)) / 16, 0.25)
        assert result[i].method == method
        for level in LEVELS.values():
            assert_quantile(result[i].draws["mu"], truth.ppf(level), level)


@pytest.mark.cpu_only
def test_draws_do_not_depend_on_neighbours_order_or_chunks():
    models = samples(7)
    whole = rabc.batch(models, ess=ESS)
    others = rabc.batch({label: models[label] for label in ("s5", "s2", "s6")}, ess=ESS, memory=1e-6)
    for label in others:
        assert_same_draws(whole[label], others[label])


def test_draws_depend_on_the_seed_and_on_the_label():
    twins = dict.fromkeys("ab", samples(1)["s0"])
    first, second = (rabc.batch(twins, ess=ESS, seed=seed) for seed in (0, 1))
    assert len({result[label].draws["mu"].mean() for result in (first, second) for label in "ab"}) == 4


def test_a_chunk_of_models_stays_within_the_memory_budget(monkeypatch):
    sizes, estimate = [], Fitter._estimate
    monkeypatch.setattr(Fitter, "_estimate", lambda *args: sizes.append(len(args[1])) or estimate(*args))
    rabc.batch(samples(6), ess=ESS)
    assert sizes == [6]
    rabc.batch(samples(6), ess=ESS, memory=4e-4)
    assert sum(sizes[1:]) == 6 and max(sizes[1:]) <= 2


def test_the_summary_is_that_of_each_posterior():
    result = rabc.batch(samples(2), ess=ESS)
    rows = result.summary().set_index(["fit", "parameter"])
    own = result["s1"].summary()
    np.testing.assert_array_equal(rows.loc["s1"][own.columns], own)
    assert (rows["ess"] >= ESS).all()


def test_reduce_keeps_its_values_and_lets_the_posteriors_go():
    seen = []

    def median(posterior):
        seen.append(weakref.ref(posterior))
        return np.median(posterior.draws["mu"])

    result = rabc.batch(samples(3), ess=ESS, reduce=median)
    medians = result.summary().query("parameter == 'mu'").set_index("fit")["median"]
    assert result.reduced == pytest.approx(medians.to_dict())
    assert [reference() for reference in seen] == [None] * 3
    with pytest.raises(rabc.InputError, match="draws=True"):
        result["s0"]


def test_fits_that_fail_get_reasons_and_the_others_finish():
    y = np.linspace(-1, 1, 12)
    models = {
        "good": normal_mean(y, 0.0),
        "bad data": lambda: normal_mean(y * np.nan, 0.0),
        "no model": 3,
        "far prior": normal_mean(y, 1000.0),
        "narrow prior": normal_mean(y, 0.0, 1e-6),
        "overflow": normal_mean(np.full(12, 1e308), 0.0),
    }
    with pytest.warns(rabc.RobustABCWarning) as caught:
        result = rabc.batch(models, ess=ESS)
    assert list(result.statuses.values()) == ["ok", "failed", "failed", "failed", "unreliable", "failed"]
    assert "4 of 6 fits failed" in str(caught[0].message)
    assert "non-finite" in result.reasons["bad data"]
    assert "2,000 prior sds away" in result.reasons["far prior"]
    assert "not converged" in result.reasons["narrow prior"]
    assert "No robust estimate" in result.reasons["overflow"]
    assert list(result.summary()["reason"]) == ["", *result.reasons.values()]
    with pytest.raises(rabc.InputError, match="non-finite"):
        result["bad data"]


def test_labels_are_text_in_a_terminal_and_in_html():
    result = rabc.batch({"\x1b[2J<script>": 3})
    assert "\x1b" not in repr(result) and "\\x1b[2J" in repr(result)
    assert "<script>" not in result._repr_html_()


@pytest.mark.parametrize(
    ("fits", "options", "message"),
    [
        ({}, {}, "no fits"),
        ([1], {}, "a formula or a mapping"),
        ({1: None, "1": None}, {}, "two fits have the label"),
        ({1: None}, {"c1": 2}, "c1 cannot be used"),
        ({1: None}, {"memory": 0}, "gigabytes"),
        ({1: None}, {"device": "abacus"}, "device must be"),
        (LINE, {}, "needs data"),
        (LINE, {"data": lines()}, "--by"),
        (LINE, {"data": lines(), "by": "grup"}, "no column 'grup'"),
        ("y ~ z", {"data": lines(), "by": "group"}, "no column 'z'"),
        (LINE, {"data": lines(), "by": "group", "sead": 1}, "no option sead"),
        *(
            (LINE, {"data": lines(), "by": "group"} | options, message)
            for options, message in [
                ({"family": "poison"}, "family must be"),
                ({"estimator": "m"}, "estimator must be"),
                ({"psi": "hampel"}, "psi does not apply"),
                ({"estimator": "mm", "psi": "tukey"}, "psi must be"),
                ({"c1": -1}, "c1 must be positive"),
                ({"c2": "2"}, "c2 must be a number"),
                ({"leverage": "yes"}, "leverage must be"),
                ({"prior_correlation": 0}, "LKJ"),
                ({"prior_fixed": {"x": "Norml(0, 1)"}}, "cannot read the prior"),
                ({"missing": "NA"}, "read_table"),
            ]
        ),
        ("y ~ (1 | x)", {"data": lines(), "by": "group", "estimator": "mm"}, "does not combine"),
        (LINE, {"data": lines(), "responses": "z*"}, "No column matches"),
        ("y ~ .", {"data": lines(), "responses": "y"}, "write out the predictors"),
    ],
)
def test_unusable_input_is_refused_by_name(fits, options, message):
    with pytest.raises(rabc.InputError, match=message):
        rabc.batch(fits, **options)
