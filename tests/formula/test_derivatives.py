"""The derivative of every function of a formula, against differences of its values."""

import numpy as np
import pytest

from robabc_jax.formula import functions
from robabc_jax.formula.derivatives import Derivative
from robabc_jax.formula.designs import compile_formula
from robabc_jax.formula.variables import Variables
from robabc_jax.tables.table import as_table

X = np.append(np.linspace(0.1, 0.9, 17), [0.1] * 12)
POINTS, STEP = np.array([0.03, 0.217, 0.53, 0.871, 0.97]), 1e-6
CALLS = [
    *(f"I(x + {name}(x^2 + x / 50))" for name in functions._UNARY.split()),
    *(
        "log(x, 3)",
        "log(base = 1 + x, x = 2 * x)",
        "np.log(x)",
        "asin(x)",
        "as.numeric(-x)",
        "I(w * x / (1 + x))",
    ),
    *("I(x^x + 2^x)", "I((x - 2)^3)", "I(x + round(x, 1))", "pmin(x^2, 0.3)", "pmax(1 - x, x^2)"),
    *("ifelse(x > 0.5 & !(w == 3), x^2, -x)", "I(x * dummy(x > 0.5, TRUE))", "scale(log(x))", "center(x)"),
    *(
        "poly(x)",
        "poly(sqrt(x), 4)",
        "poly(x, degree = 3, raw = TRUE)",
        "ns(x, 2)",
        "ns(x, knots = c(0.3, 0.6))",
    ),
    *(
        "bs(x, knots = 0.5)",
        "bs(x, knots = 0.4, degree = 1)",
        "bs(x, 4, degree = 2, Boundary.knots = c(0, 1))",
    ),
]


@pytest.mark.parametrize("call", CALLS)
def test_a_derivative_is_the_limit_of_differences(call):
    encoder = compile_formula(f"y ~ 0 + {call}", {"x": X, "w": np.cos(X), "y": np.sin(9 * X)})[1]
    above, below = (encoder({"x": POINTS + step, "w": 2}).fixed for step in (STEP, -STEP))
    evaluate = Variables(as_table({"x": POINTS, "w": 2}), encoder.states).evaluate
    found = Derivative(evaluate, encoder.states, "x")(encoder.syntax.fixed[0][0]) * np.ones(len(POINTS))
    np.testing.assert_allclose(np.atleast_2d(found).T, (above - below) / (2 * STEP), rtol=1e-6, atol=1e-8)
