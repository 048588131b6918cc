"""The screen leaves real structure in, names it first, and gives both answers."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import robabc_jax as rabc
from robabc_jax.base.warning_records import Kind
from robabc_jax.models.screen import patterns
from studies import harm, scenarios
from studies.running import generator
from tests.support import ERGO, case_file

SPREAD = "speed ~ status + (1 | subject)"


def screened(formula, data, **options):
    return rabc.from_formula(formula, case_file(data) if isinstance(data, str) else data, **options).reporter


@pytest.mark.parametrize(
    ("name", "formula", "family", "words"),
    [
        ("extra_zeros", "larvae ~ plot_type", "poisson", ["plot_type is sprayed", 'zero="~ plot_type"']),
        ("extra_zeros", "larvae ~ plot_type", "negative_binomial", ["plot_type is sprayed", "zeros"]),
        ("failed_trays", "grown / sown ~ soil + (1 | bench)", "binomial", ["saline", "beta_binomial"]),
        ("group_spread", SPREAD, "gaussian", ["differs by status", "(0 + status || subject)"]),
        ("responders", "score ~ arm", "gaussian", ["13 of the 14", "arm is verum"]),
        ("rare_genotype", "ldl ~ copies", "gaussian", ["copies is 2", "factor(copies)"]),
        ("serial", "level ~ week", "gaussian", ["serially correlated along week", 'residual="ar1(week)"']),
    ],
)
def test_real_structure_stays_in_and_is_named_first(name, formula, family, words):
    found = screened(formula, name, family=family)
    assert not found.set_aside.rows and not found.set_aside.groups
    assert [each for each in words if each not in found.data_warnings[0].text] == []
    assert not any("gross error" in each.text for each in found.data_warnings)


@pytest.mark.parametrize(
    ("name", "formula"),
    [("group_spread", "speed ~ status + (0 + status || subject)"), ("rare_genotype", "ldl ~ factor(copies)")],
)
def test_the_remedy_that_is_named_ends_the_warning(name, formula):
    found = screened(formula, name)
    assert not found.data_warnings and not found.set_aside.rows and not found.set_aside.groups


@pytest.mark.parametrize(("inflated", "words"), [(True, "too many zeros"), (False, "overdispersed")])
def test_extra_zeros_are_told_from_overdispersion(inflated, words):
    for number in range(3):
        random = generator("zeros", number)
        mean = 2 * np.exp(0.3 * (x := random.normal(size=400)))
        y = random.poisson(mean * (random.random(400) > 0.3 if inflated else random.exponential(size=400)))
        assert words in screened("y ~ x", {"x": x, "y": y}, family="poisson").data_warnings[0].text


@pytest.mark.parametrize("first", [0, 9])
def test_rows_in_the_order_of_a_factor_are_no_series(first):
    assert not screened(ERGO, rabc.dataset("ergoStool")[first:]).data_warnings


def test_both_answers_are_printed_and_stored(tmp_path):
    data = pd.read_csv(case_file("responders"))
    posterior = rabc.fit("score ~ arm", data, ess=100)
    found = posterior.to_dict()["with_and_without"]["arm[T.verum]"]
    means = data.groupby("arm")["score"].mean()
    assert found["in_full"] == pytest.approx(means["verum"] - means.drop("verum").item())
    # The responders lie so far above the rest that a cut in the gap parts them.
    rest = data[data["score"] < data["score"].nlargest(14).min()].groupby("arm")["score"].mean()
    error = posterior.estimate.se[1]
    assert found["without"] == pytest.approx(rest["verum"] - rest.drop("verum").item(), abs=error / 2)
    assert found["with"] == pytest.approx(posterior.estimate.theta[1], abs=error / 10)
    assert "The outliers change the answer: arm[T.verum] is about" in " ".join(str(posterior).split())
    posterior.save(tmp_path / "fit.nc")
    assert rabc.load(tmp_path / "fit.nc").estimate.with_and_without == posterior.estimate.with_and_without


def test_an_error_that_moves_nothing_gets_one_answer():
    data = rabc.dataset("sleepstudy")
    data.loc[40, "Reaction"] += 1e4
    found = screened("Reaction ~ Days + (Days | Subject)", data).set_aside
    assert "40" in found.rows and not found.moves


def regression(x, y):
    beta = numpyro.sample("beta", dist.Normal(0, 100).expand([2]))
    numpyro.sample("y", dist.Normal(beta[0] + beta[1] * x, numpyro.sample("sd", dist.HalfNormal(20))), obs=y)


def test_a_numpyro_model_keeps_a_minority_of_responders():
    data = pd.read_csv(case_file("responders"))
    found = rabc.from_numpyro(regression, 1.0 * (data["arm"] == "verum").to_numpy(), data["score"].to_numpy())
    assert not found.reporter.set_aside.rows and "where x is 1" in found.reporter.data_warnings[0].text
    assert found.reporter.set_aside.moves["beta[1]"]["in_full"] == pytest.approx(4.31, abs=0.3)  # lm's


def test_the_mixture_that_is_advised_for_responders_gets_no_warning():
    def mixture(treated, y):
        mean, gain = numpyro.sample("mean", dist.Normal(50, 50)), numpyro.sample("gain", dist.HalfNormal(30))
        share = 1e-6 + 0.999 * numpyro.sample("share", dist.Beta(1, 1)) * treated
        parts = dist.Normal(jnp.stack([mean, mean + gain]), numpyro.sample("sd", dist.HalfNormal(20)))
        mixing = dist.Categorical(jnp.stack([1 - share, share], -1))
        numpyro.sample("y", dist.MixtureSameFamily(mixing, parts.expand([len(y), 2])), obs=y)

    data = pd.read_csv(case_file("responders"))
    found = rabc.from_numpyro(mixture, 1.0 * (data["arm"] == "verum").to_numpy(), data["score"].to_numpy())
    assert not found.reporter.data_warnings


@pytest.mark.parametrize("law", [stats.t(3), stats.laplace()], ids=["t3", "laplace"])
def test_heavy_tails_are_no_errors_but_an_error_among_them_is(law):
    random = np.random.default_rng(0)
    x, group = random.normal(size=1500), np.arange(1500) // 15
    y = x + random.normal(size=100)[group] + law.rvs(1500, random_state=random)
    y[7] += 300
    found = screened("y ~ x + (1 | g)", {"x": x, "g": group, "y": y})
    assert found.data_warnings[0].kind is Kind.HEAVY_TAILS
    assert 7 in found.set_aside.positions and dict(found.set_aside.shares)["rows"] < 0.01


def test_two_wild_groups_among_fifteen_are_set_aside():
    case = scenarios.draw("15x10/groups+7", 2)
    data = pd.DataFrame(case.layout.columns | {"y": case.y})
    wild = data.groupby("group")["y"].mean().nlargest(2).index
    assert {level for _, level in screened(case.layout.formula, data).set_aside.groups} == set(map(str, wild))


def test_gross_error_is_said_only_of_what_is_nearly_sure():
    found = screened("Reaction ~ Days + (Days | Subject)", "sleepstudy")
    chances = dict(
        zip(
            found.set_aside.rows, found.set_aside.row_probabilities[[*found.set_aside.positions]], strict=True
        )
    )
    sure, doubtful = found.data_warnings[0].text.split("Less sure")
    assert min(chances.values()) < 0.9 < 0.99 < max(chances.values())
    for row, chance in chances.items():
        assert f"line {row}" in sure if chance > 0.99 else f"line {row} ({chance:.2f})" in doubtful


@pytest.mark.parametrize("name", ["60-rows", "30x4"])
def test_clean_data_are_seldom_warned_of(name):
    formula, draw, *_ = harm.CLEAN[name]
    warned = sum(bool(screened(formula, draw(generator("test", i))).data_warnings) for i in range(40))
    assert warned <= stats.binom.isf(1e-3, 40, 0.03)


def test_errors_at_random_are_seldom_called_a_pattern():
    named = 0
    for number in range(30):
        random = generator("errors", number)
        data = harm.CLEAN["60-rows"].draw(random)
        data["y"] += 5 * (random.random(60) < 0.1)
        named += any(each.kind is Kind.PATTERN for each in screened("y ~ arm + t + x", data).data_warnings)
    assert named <= stats.binom.isf(1e-3, 30, patterns.NAMED)


@pytest.mark.parametrize("counts", [(3, 10, 5, 60), (13, 60, 14, 120), (40, 300, 90, 2000)])
def test_the_chance_of_a_pattern_is_fishers(counts):
    inside, size, outliers, total = counts
    assert patterns._upper_tail(*counts) == pytest.approx(
        stats.hypergeom.sf(inside - 1, total, outliers, size)
    )
