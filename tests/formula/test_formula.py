import numpy as np
import pytest

from robabc_jax.base.errors import InputError
from robabc_jax.formula.designs import build_design
from robabc_jax.tables.datasets import dataset, dataset_path


@pytest.mark.parametrize(
    ("name", "formula", "coefficients"),
    [
        (
            "ergoStool",
            "effort ~ Type + (1 | Subject)",  # balanced, so lme4's estimates are least squares
            {
                "Intercept": 8.5555556,
                "Type[T.T2]": 3.8888889,
                "Type[T.T3]": 2.2222222,
                "Type[T.T4]": 0.6666667,
            },
        ),
        ("sleepstudy", "Reaction ~ Days + (Days | Subject)", {"Intercept": 251.4051, "Days": 10.467286}),
    ],
)
def test_least_squares_on_the_design_gives_lme4s_coefficients(name, formula, coefficients):
    design = build_design(formula, dataset_path(name))
    assert design.fixed_names == tuple(coefficients)
    fitted = np.linalg.lstsq(design.fixed, design.response)[0]
    np.testing.assert_allclose(fitted, list(coefficients.values()), rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("a * b", "Intercept a[T.q] a[T.r] b[T.v] a[T.q]:b[T.v] a[T.r]:b[T.v]"),
        ("x:z + b", "Intercept b[T.v] x:z"),
        ("b / x", "Intercept b[T.v] b[u]:x b[v]:x"),
        ("0 + b:site", "b[u]:site[north] b[v]:site[north] b[u]:site[south] b[v]:site[south]"),
        ("(x + z + b)^2 - x:z", "Intercept x z b[T.v] x:b[T.v] z:b[T.v]"),
        ("x - 1", "x"),
        ("x %in% b", "Intercept x:b[u] x:b[v]"),
        ("b + x %in% b", "Intercept b[T.v] b[u]:x b[v]:x"),
        ("(x + b)^1000000000", "Intercept x b[T.v] x:b[T.v]"),
        ("(1 | g) - x:z + x", "Intercept x"),
        ("relevel(g,2)", "Intercept relevel(g,2)[T.1] relevel(g,2)[T.9] relevel(g,2)[T.10]"),
        ("0 + relevel(C(g),9)", " ".join(f"relevel(C(g),9)[{level}]" for level in (9, 1, 2, 10))),
        ("(1 | g) - 1 + b", "b[u] b[v]"),
        ("factor(g)", "Intercept factor(g)[T.2] factor(g)[T.9] factor(g)[T.10]"),
        ("relevel(a,'r')", "Intercept relevel(a,'r')[T.p] relevel(a,'r')[T.q]"),
        ("C(b,c('v','u'))", "Intercept C(b,c('v','u'))[T.u]"),
        ("I(x>0)", "Intercept I(x>0)[T.True]"),
    ],
)
def test_terms_expand_as_in_r(frame, terms, names):
    assert build_design(f"y ~ {terms}", frame).fixed_names == tuple(names.split())


def test_an_interaction_is_the_product_of_its_parts(frame):
    design = build_design("y ~ a * b * x", frame)
    column = design.fixed[:, design.fixed_names.index("a[T.r]:b[T.v]:x")]
    np.testing.assert_array_equal(column, (frame.a == "r") * (frame.b == "v") * frame.x)
    assert design.fixed_terms["a:b"] == ("a[T.q]:b[T.v]", "a[T.r]:b[T.v]")


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2)", lambda d: d.x**2),
        ("I(-x^2 + 2 * z)", lambda d: 2 * d.z - d.x**2),
        ("log(z, base = 2)", lambda d: np.log2(d.z)),
        ("np.log1p(z)", lambda d: np.log(1 + d.z)),
        ("sin(2 * pi * z)", lambda d: np.sin(2 * np.pi * d.z)),
        ("scale(x)", lambda d: (d.x - d.x.mean()) / d.x.std()),
        ("scale(x, scale = FALSE)", lambda d: d.x - d.x.mean()),
        ("I(!x > 0 & z > 1.5)", lambda d: (d.x <= 0) & (d.z > 1.5)),
        ('dummy(a, "q")', lambda d: d.a == "q"),
        ('ifelse(a == "q", x, 0)', lambda d: d.x * (d.a == "q")),
    ],
)
def test_functions_mean_what_they_mean_in_r(frame, term, expected):
    design = build_design(f"y ~ {term}", frame)
    np.testing.assert_allclose(design.fixed[:, 1], expected(frame), atol=1e-12)


def test_any_column_name_can_be_used(frame):
    data = frame.rename(
        columns={"y": "body wt (g)", "x": "Air.Flow", "z": "class", "g": "a|b", "hits": "log"}
    )
    design = build_design("`body wt (g)` ~ Air.Flow + log(class) + log + (1 | `a|b`)", data)
    assert design.fixed_names == ("Intercept", "Air.Flow", "log(class)", "log")
    assert (design.response_name, design.random[0].group) == ("body wt (g)", "a|b")


def test_a_dot_is_every_other_column():
    names = build_design("stack_loss ~ . - acid_conc", dataset("stackloss")).fixed_names
    assert names == ("Intercept", "air_flow", "water_temp")


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("(1 | g) + (1 | a)", [("g", "Intercept"), ("a", "Intercept")]),
        ("(1 | site/g)", [("site", "Intercept"), ("site:g", "Intercept")]),
        ("(1 | g:b)", [("g:b", "Intercept")]),
        ("(x | g)", [("g", "Intercept x")]),
        ("(x || g)", [("g", "Intercept"), ("g", "x")]),
        ("1 | g", [("g", "Intercept")]),
        ("x + ((1 | g) + (0 + x | g))", [("g", "Intercept"), ("g", "x")]),
        ("(0 + x | g)", [("g", "x")]),
        ("(a | g)", [("g", "Intercept a[T.q] a[T.r]")]),
        ("(0 + b | g)", [("g", "b[u] b[v]")]),
    ],
)
def test_random_terms_follow_lme4(frame, terms, expected):
    random = build_design(f"y ~ {terms}", frame).random
    assert [(term.group, " ".join(term.names)) for term in random] == expected


def test_a_random_term_points_each_row_at_its_own_labels(frame):
    (term,) = build_design("y ~ (x | g:b)", frame).random
    assert [term.levels[i] for i in term.index] == [f"{g}:{b}" for g, b in zip(frame.g, frame.b, strict=True)]
    np.testing.assert_array_equal(term.columns, np.column_stack([np.ones(24), frame.x]))


def test_offsets_add_up(frame):
    design = build_design("y ~ offset(log(z)) + b + offset(x)", frame)
    np.testing.assert_allclose(design.offset, np.log(frame.z) + frame.x)
    assert design.fixed_names == ("Intercept", "b[T.v]")


@pytest.mark.parametrize("left", ["hits / n", "hits / 5", "cbind(hits, n - hits)"])
def test_binomial_counts_fill_the_trials(frame, left):
    design = build_design(f"{left} ~ x", frame, family="binomial")
    assert (design.response.tolist(), design.trials.tolist()) == (frame.hits.tolist(), [5] * 24)


@pytest.mark.parametrize("outcome", [[0, 1], [False, True], ["FALSE", "TRUE"], ["no", "yes"]])
def test_a_binomial_outcome_may_be_any_two_values(outcome):
    design = build_design("y ~ 1", {"y": outcome[::-1] * 2}, family="binomial")
    assert (design.response.tolist(), design.trials.tolist()) == ([1, 0, 1, 0], [1] * 4)


@pytest.mark.parametrize("left", ['relevel(o, ref = "dead")', 'factor(o, levels = c("dead", "alive"))'])
def test_the_order_given_to_a_binomial_outcome_decides_the_success(left):
    design = build_design(f"{left} ~ 1", {"o": ["alive", "dead", "alive", "alive"]}, family="binomial")
    assert design.response.tolist() == [1, 0, 1, 1]
    assert "'alive' is a success" in design.notes[0]


def test_a_call_that_is_written_twice_orders_its_levels_both_times(frame):
    design = build_design("y ~ I(relevel(a, 'q') == 'p'):x + (1 | relevel(a, 'q'))", frame)
    assert design.random[0].levels[0] == "q"


def test_a_slash_divides_outside_the_binomial_family(frame):
    design = build_design("hits / n ~ x", frame)
    assert (design.response.tolist(), design.trials) == ((frame.hits / 5).tolist(), None)


@pytest.mark.parametrize(
    ("left", "message"),
    [
        ("hits", "0 or 1"),
        ("hits / 4", "row.* 5"),
        ("z / n", "whole successes"),
        ("hits / z", "trials 'z'"),
        ("n / n", "every trial is a success"),
        ("a", "two levels"),
    ],
)
def test_impossible_binomial_counts_are_refused(frame, left, message):
    with pytest.raises(InputError, match=message):
        build_design(f"{left} ~ x", frame, family="binomial")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ Sitte", "no column 'Sitte'. Did you mean site"),
        ("y ~ x - zz", "no column 'zz'"),
        ("y ~ (1 | G)", "Did you mean g"),
        ("y ~ body wt", "as `body wt`"),
        ("y ~ 'x'", "backticks"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ (x + z)^0", "whole number"),
        ("y ~ 1 * x", "silently drop"),
        ("y ~ x z", "missing before 'z'"),
        ("y ~ " + "(" * 400 + "x" + ")" * 400, "too many parentheses"),
        (f"y ~ ({' + '.join(f'I(x^{i})' for i in range(30))})^30", "more than 2,000 terms"),
        ("y ~ " + ":".join(f"I(x > {i / 99})" for i in range(30)), "crosses 30 factors"),
        ("y ~ 2 * x", r"inside I\("),
        ("y ~ d$x", "name alone"),
        ("y ~ s(x, 3)", r"ns\(x"),
        ("y ~ C(a, Treatment('q'))", "relevel"),
        ("y ~ dummy(a, 'w')", "no level 'w'"),
        ("y ~ relevel(a, 'w')", "no level 'w'"),
        ("y ~ factor(a, levels = c('p', 'q'))", "also have 'r'"),
        ("y ~ poly(hits, 6)", "distinct values"),
        ("y ~ x | g", "own parentheses"),
        ("y ~ x * (1 | g)", "own parentheses"),
        ("y ~ x - (1 | g)", "subtracted"),
        ("y ~ (1 | g + a)", "crossed"),
        ("y ~ x:offset(z)", "stand alone"),
        ("y ~ x + (1 | g", "parentheses"),
        ("y ~ x +", "out of place"),
        ("y + x", "response ~ terms"),
        ("y ~ y + x", "also on the right"),
        ("y ~ 0 + (1 | g)", "no fixed effects"),
        ("a ~ x", "'a' is used as numbers"),
        ("cbind(hits, n) ~ x", "binomial family"),
        ("y ~ open('file')", r"cannot call open\(\)"),
        ("y ~ I((x).real)", "Cannot read|more than a formula"),
        ("y ~ I(x[0])", "more than a formula"),
    ],
    ids=lambda text: text[:40],
)
def test_a_formula_that_cannot_be_used_is_refused_with_advice(frame, formula, message):
    with pytest.raises(InputError, match=message):
        build_design(formula, frame.assign(**{"body wt": 1}))
