import json
from dataclasses import replace

import numpy as np
import pytest

from robabc_jax.base.errors import InputError
from robabc_jax.results.comparison import Comparison
from robabc_jax.results.posterior import Posterior


@pytest.fixture
def classical(make_posterior):
    def changed(name="Intercept", change=lambda x: x, **fields):
        other = make_posterior(seed=1, method="classical", estimate=None, **fields)
        return replace(other, draws=other.draws | {name: change(other.draws[name])})

    return changed


@pytest.mark.parametrize("count", [3, 36])
def test_the_verdict_is_quiet_at_the_differences_of_clean_data(count, rng):
    names = [f"p{index}" for index in range(count)]
    kinds = {name: "fixed" if index % 3 else "variance" for index, name in enumerate(names)}

    def side(method, spread):
        draws = {}
        for name, kind in kinds.items():
            z = rng.normal(size=(2, 200)) * np.exp(0.1 * spread * rng.normal())
            shift = spread * rng.normal()
            draws[name] = z + 0.25 * shift if kind == "fixed" else np.exp(0.5 * (z + 0.35 * shift))
        return Posterior(draws, kinds=kinds, method=method)

    alarms = sum(Comparison(side("exact", 0), side("classical", 1)).outliers_matter for _ in range(60))
    assert alarms <= 1


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("Intercept", lambda x: x + 0.75),
        ("Intercept", lambda x: 8.5 + 2 * (x - 8.5)),
        ("Intercept", lambda x: 8.5 + 0.5 * (x - 8.5)),
        ("Intercept", lambda x: 1e9 * x),
        ("var(residual)", lambda x: 1.6 * x),
    ],
    ids=["moved", "wider", "narrower", "ruined", "variance inflated"],
)
def test_the_verdict_fires_and_names_parameters_rows_and_groups(name, change, posterior, classical):
    comparison = Comparison(posterior, classical(name, change))
    assert comparison.outliers_matter is True
    assert (comparison.rows, comparison.groups) == (("r20", "r10"), (("Subject", "Zoë"),))
    assert comparison.verdict.startswith("Outliers drive")
    assert f"for {name}. Look at rows r20 and r10; Subject Zoë." in comparison.verdict
    summary = comparison.summary()
    assert list(summary.index[summary["differs"]]) == [name]


def test_outliers_that_change_nothing_are_still_named(posterior, classical):
    comparison = Comparison(posterior, classical())
    assert comparison.outliers_matter is False
    assert comparison.verdict.startswith("Outliers do not drive")
    assert "r20" in comparison.verdict


def test_a_difference_without_a_culprit_is_not_blamed_on_one(posterior, classical):
    comparison = Comparison(replace(posterior, estimate=None), classical(change=lambda x: x + 3))
    assert comparison.outliers_matter
    assert "no single row" in comparison.verdict


def test_widening_by_the_bandwidth_is_not_taken_for_outliers(posterior, classical):
    wide = {"Intercept": 8.5 + 2 * (posterior.draws["Intercept"] - 8.5)}
    robust = replace(posterior, draws=wide, method="mcmc", diagnostics={"widening": 2.0})
    assert not Comparison(robust, classical()).outliers_matter


def test_stuck_chains_give_no_verdict(posterior, classical):
    comparison = Comparison(posterior, classical(change=np.ones_like))
    assert comparison.verdict.startswith("No verdict")
    assert json.loads(json.dumps(comparison.to_dict(), allow_nan=False))["parameters"][0]["shift"] is None


def test_every_form_shows_both_sides_the_verdict_and_the_warnings(posterior, classical):
    other = classical("Type[T.T3]", lambda x: x + 1, warnings=("Divergences.",))
    comparison = Comparison(posterior, other)
    whole = comparison.to_dict()
    row = whole["parameters"][2]
    assert row["robust_fbst"] == posterior.fbst("Type[T.T3]")
    assert row["classical_fbst"] == other.fbst("Type[T.T3]")
    assert row["shift"] == pytest.approx(2, abs=0.2)
    assert whole["warnings"] == ["Classical posterior: Divergences."]
    for shown in (str(comparison), comparison._repr_html_()):
        assert all(part in shown for part in ("Outliers drive", "FBST", "differs", "Divergences."))


def test_posteriors_that_cannot_be_compared_are_refused(posterior, classical):
    with pytest.raises(InputError, match="must be the robust"):
        Comparison(classical(), posterior)
    with pytest.raises(InputError, match="different data"):
        Comparison(posterior, classical(n_obs=35))
    with pytest.raises(InputError, match="in common"):
        Comparison(posterior, Posterior({"x": np.ones((2, 9))}))
