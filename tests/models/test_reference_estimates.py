"""θ̃ against values computed outside the package."""

import numpy as np
import pytest

import robabc_jax as rabc
from tests.support import CLASSICAL, ESTIMATES, data_of


@pytest.mark.slow_cases(
    "sleepstudy_uncorrelated", "Penicillin", "Pastes", "RatPupWeight", "synthetic_24x6", "synthetic_70x7"
)
@pytest.mark.parametrize("name", [name for name, case in ESTIMATES.items() if "family" not in case])
def test_the_root_matches_the_reference_in_any_row_order(name):
    case = ESTIMATES[name]
    for data in (data_of(case), data_of(case).sample(frac=1, random_state=0)):
        for kind, options in (("robust", {"guard": False}), ("reml", CLASSICAL)):
            if kind in case:
                formula = case.get("formula")
                model = (
                    rabc.from_formula(formula, data, **options) if formula else rabc.location_scale(data["y"])
                )
                found = rabc.estimate(model)
                assert found.names == tuple(case[kind])
                np.testing.assert_allclose(found.root, list(case[kind].values()), rtol=1e-5)
                assert bool(found.on_boundary) == (name == "Dyestuff2")


def test_a_variance_on_the_boundary_leaves_the_model_without_it():
    data = rabc.dataset("Dyestuff2")
    found = rabc.estimate(rabc.from_formula("Yield ~ 1 + (1 | Batch)", data, **CLASSICAL))
    np.testing.assert_allclose(found.theta, [data["Yield"].mean(), 0, data["Yield"].var()], rtol=1e-7)
    assert "var(Intercept|Batch) = 0" in found.warnings[0]


def test_reml_standard_errors_match_lme4():
    found = rabc.estimate(
        rabc.from_formula(ESTIMATES["ergoStool"]["formula"], rabc.dataset("ergoStool"), **CLASSICAL)
    )
    between, within = found.theta[-2:]
    expected = np.sqrt([(between + within) / 9, *[2 * within / 9] * 3])
    np.testing.assert_allclose(found.se[:4], expected, rtol=4 * 0.008)
