import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import robabc_jax as rabc
from robabc_jax.api.options import defaults_of
from robabc_jax.batches.jobs import jobs_of_formula
from robabc_jax.batches.shared_design import SharedDesign, response_formulas
from robabc_jax.formula.designs import build_design
from robabc_jax.jit.workers import signature
from robabc_jax.models.designs.padding import for_a_batch
from robabc_jax.tables.table import as_table
from tests.batch_inputs import lines
from tests.support import ERGO, ESTIMATES, PAPER_PRIORS, POSTERIORS, assert_matches_reference, compilations

DEFAULTS = defaults_of(rabc.from_formula)


@pytest.fixture(scope="module")
def subsets():
    """36 rows and 9 subjects padded to 64 and 16; and subsets of other sizes."""
    ergo = rabc.dataset("ergoStool")
    parts = {"all": ergo, "35": ergo[1:], "33": ergo[3:], "one row": ergo[:1]}
    return pd.concat([part.assign(part=name) for name, part in parts.items()], ignore_index=True)


def test_padding_leaves_the_estimate_and_the_posterior_as_they_are(subsets):
    result = rabc.batch(ERGO, subsets, by="part", weights=True, **PAPER_PRIORS)
    assert result.statuses == {"33": "ok", "35": "ok", "all": "ok", "one row": "failed"}
    assert result["all"].estimate.values == pytest.approx(ESTIMATES["ergoStool"]["robust"], rel=1e-5)
    assert_matches_reference(result["all"], POSTERIORS["ergoStool"])
    assert len(result["33"].estimate.weights()) == 33


@pytest.mark.cpu_only
def test_other_sizes_missing_rows_and_counts_of_fits_compile_nothing(subsets):
    rabc.batch(ERGO, subsets.query("part == 'all'"), by="part", **PAPER_PRIORS)
    wide = subsets.query("part == 'all'").reindex(range(64))
    for gap in range(4):
        wide[f"e{gap}"] = wide["effort"].where(wide.index % 36 >= gap)
    with compilations() as compiled:
        rabc.batch(ERGO, subsets, by="part", **PAPER_PRIORS)
        result = rabc.batch(ERGO, wide, responses="e?", **PAPER_PRIORS)
        assert not compiled
        jax.jit(lambda x: x + 1)(1)
        assert compiled
    assert [result[label].n_obs for label in result] == [36, 35, 34, 33]


@pytest.mark.slow
def test_padding_leaves_a_crossed_design_as_it_is():
    case = ESTIMATES["Penicillin"]
    model = jobs_of_formula(
        case["formula"], rabc.dataset("Penicillin").assign(all=1), "all", None, DEFAULTS, {}
    ).build("1")
    assert model.problem.y.size == 256
    assert rabc.estimate(model).values == pytest.approx(case["robust"], rel=1e-5)


def test_many_sizes_round_up_to_few_shapes():
    rounded_up = for_a_batch(0).rows
    assert all(size <= rounded_up(size) < 2 * size for size in range(1, 20_000))
    assert len({rounded_up(size) for size in range(1, 2049)}) == 12
    assert {for_a_batch(144).rows(size) for size in range(100, 145)} == {144}
    jobs = jobs_of_formula("y ~ x", lines("abcdefghijklmno"), "group", None, DEFAULTS, {})
    assert len({signature(jobs.build(label).problem) for label in jobs.keys}) == 1


@pytest.mark.parametrize(
    ("formula", "written"),
    [
        ("y ~ x", "`a 1` ~ x"),
        ("~ x", "`a 1` ~ x"),
        ("log(y + 1) ~ x", "log(`a 1` + 1) ~ x"),
        ("k / n ~ x", "`a 1` / n ~ x"),
        ("cbind(k, n - k) ~ x", "cbind(`a 1`, n - `a 1`) ~ x"),
    ],
)
def test_a_response_takes_the_place_of_the_first_variable_on_the_left(formula, written):
    table = as_table({name: [1.0] for name in ("a 1", "x", "n", "g")})
    found = response_formulas(formula, table, "*", "g")
    assert found["a 1"] == written
    assert list(found) == ["a 1", *["n"] * ("n" not in formula)]


def test_a_shared_design_is_the_one_that_each_response_would_get_alone():
    data = lines("a").rename(columns={"y": "first"})
    data.loc[2, "x"] = np.nan
    data["coded"] = data["first"].where(data.index != 5, -999)
    data["gap"] = data["first"].where(data.index != 7)
    data["a b"] = data["first"] ** 2
    table, shared = as_table(data), SharedDesign()
    for name in ("coded", "gap", "first", "a b", "coded", "gap", "first"):
        formula = response_formulas("y ~ x", table, [name], ())[name]
        design = shared.compile(formula, table, name)
        both = (
            dataclasses.replace(each, encoder=None, unused=None, table=None)
            for each in (design, build_design(formula, table))
        )
        np.testing.assert_equal(*map(dataclasses.asdict, both))
        assert design.encoder(table.take([0])).formula == formula


def test_subsets_and_responses_combine():
    jobs = jobs_of_formula("y ~ x", lines("ab").eval("z = -y"), "group", ["y", "z"], DEFAULTS, {})
    assert list(jobs.keys) == ["a / y", "a / z", "b / y", "b / z"]
    assert jobs.build(("b", "z")).labels.formula == "z ~ x"
    assert jobs.build(("b", "z")).labels.n_obs == 18


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ . - group"])
def test_a_dot_leaves_out_the_column_that_splits_the_batch(formula):
    jobs = jobs_of_formula(formula, lines("ab"), "group", None, DEFAULTS, {})
    assert jobs.build("a").labels.names == ("Intercept", "x", "var(residual)")
