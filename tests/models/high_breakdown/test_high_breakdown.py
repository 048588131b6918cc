import jax
import numpy as np
import pytest
from scipy import stats

import robabc_jax as rabc
from robabc_jax.formula.builders import model_from_design
from robabc_jax.formula.designs import build_design
from robabc_jax.models.designs.padding import Padding
from tests.support import ESTIMATES, STANDARD_ERRORS, data_of

STACKLOSS = ESTIMATES["stackloss"]
TRUTH = np.array([1.0, 2.0, 0.25])
ROWS = 60


def line(seed, bad=0, place=(8, -10), rows=ROWS):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=rows)
    y = generator.normal(TRUTH[0] + TRUTH[1] * x, TRUTH[2] ** 0.5)
    x[:bad], y[:bad] = generator.normal(place, 0.5, (bad, 2)).T
    return {"x": x, "y": y}


def coefficients(model):
    """Where the search ended, which compiles nothing."""
    return model.problem.parameters.report(model.problem.start)[:-1]


@pytest.mark.parametrize(
    ("estimator", "psi", "expected"),
    [  # robustbase 0.95.0: lmrob, with its tolerances at 1e-12
        ("mm", "bisquare", [-41.5246116702, 0.9388454769, 0.5795527442, -0.1129218620]),
        ("s", "bisquare", [-36.92542292477, 0.84957480749, 0.43047390588, -0.07353884861]),
        ("mm", "hampel", [-41.3194998758, 0.8660495326, 0.7818498792, -0.1148115895]),
        ("s", "hampel", [-37.74260106455, 0.85144199116, 0.44654846140, -0.06875541551]),
    ],
)
def test_stackloss_matches_robustbase(estimator, psi, expected):
    model = rabc.from_formula(STACKLOSS["formula"], data_of(STACKLOSS), estimator=estimator, psi=psi)
    np.testing.assert_allclose(coefficients(model), expected, rtol=2e-4)


@pytest.mark.parametrize(
    "options", [{"estimator": "mm"}, {"estimator": "s"}, {"estimator": "mm", "psi": "hampel"}]
)
def test_the_line_is_recovered_under_30_percent_of_bad_leverage_points(options):
    data = line(0, bad=18)
    model = rabc.from_formula("y ~ x", data, **options)
    found = rabc.estimate(model)
    np.testing.assert_allclose(found.theta[:2], coefficients(model), atol=1e-7)
    assert (np.abs(found.theta - TRUTH) < 3 * found.se).all()
    assert not found.row_weights[:18].any()
    # The errors are those of the good rows alone: the bad ones lend the slope no precision.
    good = stats.linregress(data["x"][18:], data["y"][18:])
    assert 0.8 * good.stderr < found.se[1] < 2.5 * good.stderr
    assert not found.warnings
    assert coefficients(rabc.from_formula("y ~ x", data, guard=False))[1] < 0


@pytest.mark.slow
@pytest.mark.parametrize("bad", [0, 18])
def test_the_mm_posterior_is_calibrated(bad):
    ranks = []
    for seed in range(40):
        posterior = rabc.sample(
            rabc.from_formula("y ~ x", line(seed, bad), estimator="mm"), ess=100, seed=seed
        )
        ranks.append(
            [np.mean(draws < true) for draws, true in zip(posterior.draws.values(), TRUTH, strict=True)]
        )
    # Normal scores of uniform ranks have mean 0 and standard deviation 1.
    scores = stats.norm.ppf(np.clip(ranks, 0.001, 0.999))
    assert np.abs(scores.mean(0)).max() < STANDARD_ERRORS / len(scores) ** 0.5
    assert abs(scores.std() - 1) < STANDARD_ERRORS / (2 * scores.size) ** 0.5


@pytest.mark.slow
def test_the_classical_side_sees_the_rejected_rows_and_predictions_do_not():
    data = line(0, bad=18)
    both = rabc.compare(rabc.from_formula("y ~ x", data, estimator="mm"), ess=100)
    plain = stats.linregress(data["x"], data["y"])
    assert abs(np.median(both.classical.draws["x"]) - plain.slope) < plain.stderr
    predicted = both.robust.predict({"x": [1.0]}).iloc[0]
    assert predicted["mean_lower"] < 3 < predicted["mean_upper"]
    assert 1.4 < predicted["upper"] - predicted["lower"] < 2.8


def test_a_rival_root_is_reported():
    # Each half follows a line of its own, and neither has the better claim.
    x, noise = np.tile(np.linspace(-3, 3, 30), 2), np.random.default_rng(1).normal(0, 0.5, 30)
    data = {"x": x, "y": np.repeat([1, -1], 30) * (2 * x + np.tile(noise, 2))}
    assert "two fits" in " ".join(rabc.estimate(rabc.from_formula("y ~ x", data, estimator="mm")).warnings)


def test_the_fit_ignores_the_order_of_rows_and_the_size_of_errors():
    near, far = line(2, bad=18), line(2, bad=18)
    far["x"][:9] *= 1e9
    far["y"][9:18] *= 1e30
    far = {name: values[::-1] for name, values in far.items()}
    first, second = (rabc.estimate(rabc.from_formula("y ~ x", data, estimator="mm")) for data in (near, far))
    np.testing.assert_allclose(first.theta, second.theta, rtol=1e-6)


def test_rare_levels_in_many_rows_are_fitted():
    data = line(3, bad=600, rows=3000) | {"g": np.array(["a"] * 2994 + list("bbbccc"))}
    data["y"][-3:] += 50
    found = coefficients(rabc.from_formula("y ~ x + g", data, estimator="mm"))
    assert (np.abs(found - [1, 2, 0, 50]) < STANDARD_ERRORS * 0.5 / np.sqrt([2400, 2400, 3, 3])).all()


def test_padded_rows_change_nothing():
    design = build_design("y ~ x", line(4, bad=5, rows=50))
    padded = model_from_design(design, estimator="mm", pad=Padding(lambda _: ROWS, int))
    assert jax.tree.structure(padded) == jax.tree.structure(
        rabc.from_formula("y ~ x", line(5), estimator="mm").unpadded()
    )
    plain = model_from_design(design, estimator="mm")
    np.testing.assert_allclose(
        rabc.estimate(padded).theta, plain.problem.parameters.report(plain.problem.start)
    )


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x + (1 | g)", {}, "random effects"),
        ("tied ~ x", {}, "fitted exactly"),
        ("y ~ x", {"leverage": True}, "leverage does not apply"),
        ("y ~ x", {"c1": np.inf}, "c1 must be finite"),
        ("y ~ x", {"c2": 1.0}, "c2 must be"),
        ("y ~ x", {"estimator": "s", "c1": 3.0}, "c1 does not apply"),
        ("y ~ x", {"psi": "cauchy"}, "bisquare, hampel"),
        ("y ~ x", {"estimator": "huber", "psi": "hampel"}, "psi does not apply"),
        ("y ~ x", {"estimator": "lts"}, "huber, mm, s"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(formula, options, words):
    data = line(6) | {"g": np.arange(ROWS) % 6, "tied": np.maximum(np.arange(ROWS) - 45, 0)}
    with pytest.raises(rabc.InputError, match=words):
        rabc.from_formula(formula, data, **{"estimator": "mm"} | options)
