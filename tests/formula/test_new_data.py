import pickle

import numpy as np
import pytest

from robabc_jax.base.errors import InputError
from robabc_jax.formula.designs import compile_formula


def test_one_new_row_is_encoded_as_it_was_in_the_fit(frame):
    formula = (
        "y ~ relevel(a, 'q') * scale(x) + poly(z, 2) + bs(x * z, df = 4) + offset(z) + (center(x) | site/g)"
    )
    design, encoder = compile_formula(formula, frame)
    new = pickle.loads(pickle.dumps(encoder))(frame.drop(columns="y").iloc[[17]])
    assert new.fixed_names == design.fixed_names
    np.testing.assert_allclose(new.fixed[0], design.fixed[17], atol=1e-12)
    assert np.isnan(new.response).all()
    assert (new.offset.tolist(), new.rows.tolist()) == ([frame.z[17]], [17])
    for fitted, term in zip(design.random, new.random, strict=True):
        assert term.index.tolist() == [fitted.index[17]]
        np.testing.assert_allclose(term.columns[0], fitted.columns[17])


@pytest.mark.parametrize(
    ("term", "at_4", "at_20"),
    [
        ("poly(x, 2)", [-0.219359404, -0.205445351], [1.019376054, 1.943829089]),
        (
            "bs(x, df = 4)",
            [0.678518519, 0.257777778, 0.026666667, 0],
            [-0.027089947, 0.397641723, -2.004068675, 2.633516899],
        ),
    ],
)
def test_bases_match_r_inside_and_outside_the_data(term, at_4, at_20):
    design, encoder = compile_formula(f"y ~ {term}", {"y": range(6), "x": [1, 2, 4, 7, 11, 16]})
    np.testing.assert_allclose(design.fixed[2, 1:], at_4, atol=1e-8)
    np.testing.assert_allclose(encoder({"x": 20}).fixed[0, 1:], at_20, atol=1e-8)


def test_unseen_empty_and_absent_groups_get_minus_one(frame):
    _, encoder = compile_formula("y ~ (1 | site/g)", frame)
    new = encoder({"site": ["north", "north", "east", None], "g": [10, 1, 10, 10]})
    assert [term.index.tolist() for term in new.random] == [[0, 0, -1, -1], [1, -1, -1, -1]]
    assert "did not see the 'site' of row 2" in new.notes[0]
    assert [term.index.tolist() for term in encoder({"site": ["south"]}).random] == [[1], [-1]]


def test_a_stored_number_finds_its_label_unless_two_fit(save):
    _, encoder = compile_formula("y ~ (1 | id)", save("y,id\n" + "1,07\n2,1.0\n4,01\n" * 2))
    assert encoder({"id": [7, 1]}).random[0].index.tolist() == [2, -1]
    assert encoder({"id": ["7", "01"]}).random[0].index.tolist() == [-1, 0]


def test_a_dummy_needs_no_row_of_its_level_but_refuses_a_new_one(frame):
    _, encoder = compile_formula("y ~ dummy(a, 'q')", frame)
    assert encoder({"a": ["p", "r"]}).fixed[:, 1].tolist() == [0, 0]
    with pytest.raises(InputError, match="only the levels 'p', 'q', 'r'"):
        encoder({"a": "Q"})


def test_new_trials_are_read_if_given(frame):
    _, encoder = compile_formula("hits / n ~ x", frame, family="binomial")
    assert encoder({"x": [0, 1], "n": [3, 8]}).trials.tolist() == [3, 8]
    assert encoder({"x": [0, 1]}).trials.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"a": ["p", "s"], "z": 1}, r"'s' for 'a' \(row 1\)"),
        ({"a": ["p", None], "z": 1}, "no value of 'a' in row 1"),
        ({"a": "p", "z": [np.nan]}, "no value of 'z'"),
        ({"a": "p", "z": 0}, "not finite"),
        ({"a": "p", "z": "big"}, "used as numbers"),
        ({"a": "p"}, "no column 'z'"),
        ({"a": [], "z": []}, "no rows"),
    ],
)
def test_new_rows_that_cannot_be_encoded_are_refused(frame, new, message):
    _, encoder = compile_formula("y ~ a + log(z)", frame)
    with pytest.raises(InputError, match=message):
        encoder(new)
