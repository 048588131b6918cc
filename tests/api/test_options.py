"""A slip in a call is named before anything is sampled."""

import numpyro
import numpyro.distributions as dist
import pytest

import robabc_jax as rabc
from robabc_jax.api.options import options_of
from robabc_jax.samplers.engine.driver import Driver
from robabc_jax.tables.datasets import dataset_path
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


def line(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal()), 1), obs=y)


SAMPLE = DATA["effort"].to_numpy()
CALLS = {
    rabc.from_formula: lambda **given: rabc.from_formula(ERGO, DATA, **given),
    rabc.location_scale: lambda **given: rabc.location_scale(SAMPLE, **given),
    rabc.estimate: lambda **given: rabc.estimate(rabc.location_scale(SAMPLE), **given),
    rabc.sample: lambda **given: rabc.sample(rabc.location_scale(SAMPLE), **given),
    rabc.batch: lambda **given: rabc.batch(ERGO, DATA, **{"by": "Type"} | given),
    rabc.sensitivity: lambda **given: rabc.sensitivity(SAMPLE, **given),
    rabc.RobustABC: lambda **given: rabc.RobustABC(line, **given),
    rabc.read_table: lambda **given: rabc.read_table(dataset_path("ergoStool"), **given),
}
# What an option may rightly be, of the values that are tried.
PATHS, NUMBERS = ("checkpoint", "out", "missing"), ("c1", "c2", "clip", "prior_correlation", "bandwidth")
OWN = ("estimating_function",)
ALLOWED = {
    "off": PATHS,
    0.95: (*NUMBERS, "memory", "missing"),
    -1: ("missing",),
    range: ("reduce", "missing", *OWN),
}


@pytest.mark.parametrize("value", ALLOWED)
@pytest.mark.parametrize("function", CALLS)
def test_every_option_refuses_a_value_that_means_nothing(function, value, monkeypatch):
    monkeypatch.setattr(Driver, "run", lambda *_, **__: pytest.fail("sampled"))
    for name in options_of(function):
        if name not in ALLOWED[value]:
            with pytest.raises(rabc.InputError):
                CALLS[function](**{name: value})
                pytest.fail(f"{name}={value!r} was taken")


@pytest.mark.parametrize("guard", ["off", 0.95, None, 2])
def test_guard_is_true_or_false(guard):
    for call in (rabc.from_formula, rabc.location_scale, rabc.batch, rabc.RobustABC):
        with pytest.raises(rabc.InputError, match="guard must be"):
            CALLS[call](guard=guard)
