"""A slip in a call is named before anything is sampled."""

import pytest

import robabc_jax as rabc
from robabc_jax.samplers.driver import Driver
from tests.support import ERGO

DATA = rabc.dataset("ergoStool")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rabc.fit(ERGO, DATA, draws=100), r"fit has no option draws\..* family, .* ess, "),
        (lambda: rabc.fit(ERGO, DATA, sead=1), "Did you mean seed"),
        (lambda: rabc.fit(ERGO, DATA, missing="NA"), r"read_table\(path, missing="),
        (lambda: rabc.compare(ERGO, DATA), r"compare\(from_formula\("),
        (lambda: rabc.compare(ERGO, data=DATA), r"compare\(from_formula\("),
        (lambda: rabc.compare(rabc.from_formula(ERGO, DATA), draws=9), "compare has no option draws"),
    ],
)
def test_an_argument_that_is_not_taken_is_an_input_error_and_a_type_error(call, message):
    with pytest.raises(rabc.InputError, match=message) as caught:
        call()
    assert isinstance(caught.value, TypeError)


@pytest.mark.parametrize("options", [{"method": "exakt"}, {"bandwidth": -1}, {"acceptance": 2}])
def test_compare_samples_nothing_before_it_refuses_the_robust_side(options, monkeypatch):
    monkeypatch.setattr(Driver, "run", lambda *_, **__: pytest.fail("sampled"))
    with pytest.raises(rabc.InputError, match=next(iter(options))):
        rabc.compare(rabc.from_formula(ERGO, DATA), **options)
