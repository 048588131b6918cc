import csv
import io

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from robabc_jax.base.errors import InputError
from robabc_jax.formula.designs import build_design
from robabc_jax.tables.datasets import dataset
from robabc_jax.tables.table import read_table

PUPS = dataset("RatPupWeight")
FORMULA = "weight ~ Treatment * sex + poly(Lsize, 2) + (sex | Litter)"
DESIGN = build_design(FORMULA, PUPS)
seeds = st.integers(0, 2**32 - 1)


def seeded(examples):
    checks = [HealthCheck.function_scoped_fixture, HealthCheck.too_slow]
    return settings(max_examples=examples, derandomize=True, deadline=None, suppress_health_check=checks)


@seeded(10)
@given(seeds)
def test_row_order_only_permutes_the_design(seed):
    order = np.random.default_rng(seed).permutation(len(PUPS))
    design = build_design(FORMULA, PUPS.iloc[order])
    assert design.fixed_names == DESIGN.fixed_names
    np.testing.assert_allclose(design.fixed, DESIGN.fixed[order], atol=1e-12)
    np.testing.assert_array_equal(design.random[0].index, DESIGN.random[0].index[order])


@seeded(10)
@given(seeds)
def test_relabelled_groups_are_the_same_groups(seed):
    labels = np.random.default_rng(seed).permutation(28).astype(str)
    new, old = (
        build_design(FORMULA, PUPS.assign(Litter=labels[PUPS.Litter])).random[0].index,
        DESIGN.random[0].index,
    )
    np.testing.assert_array_equal(new[:, None] == new, old[:, None] == old)


@seeded(60)
@given(
    st.lists(st.integers(-(10**10), 10**10), min_size=2, max_size=6),
    st.integers(0, 4),
    st.sampled_from(",;\t"),
    st.sampled_from([(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", " ")]),
)
def test_numbers_are_read_rightly_or_the_option_is_asked_for(save, whole, digits, delimiter, marks):
    values = [number / 10**digits for number in whole]
    spelling = str.maketrans({".": marks[0], ",": marks[1]})
    text = io.StringIO()
    cells = [f"{value:,.{digits}f}".translate(spelling) for value in values]
    csv.writer(text, delimiter=delimiter).writerows([("g", "y"), *(("a", cell) for cell in cells)])
    path = save(text.getvalue())
    assert read_table(path, decimal=marks[0]).column("y").numbers().tolist() == values
    # Outside semicolon files a lone point is a decimal point, so only there can 1.234 be asked about.
    if marks[1] != "." or delimiter == ";":
        try:
            assert read_table(path).column("y").numbers().tolist() == values
        except InputError as error:
            assert "--decimal" in str(error)


WORDS = "x a g 1 0 2 + + - * : / ^ | || ( ( ) ) , . = == > ! 'p' log( I( poly( factor( offset( c( %in% [ ]"


@seeded(300)
@given(st.lists(st.sampled_from(WORDS.split()), max_size=7))
def test_any_formula_gives_a_finite_design_or_an_input_error(frame, words):
    right = " ".join(words)
    try:
        design = build_design("y ~ " + right + ")" * (right.count("(") - right.count(")")), frame)
    except InputError:
        return
    assert np.isfinite(design.fixed).all()
