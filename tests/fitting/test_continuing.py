"""A run is recognised by what the user gave, however its model is rounded."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import robabc_jax as rabc
from robabc_jax.fitting import hosts
from robabc_jax.fitting.continuing import _alike
from robabc_jax.models.designs import arrays
from robabc_jax.models.linear import build
from robabc_jax.samplers.engine.driver import Driver
from robabc_jax.storage.archive import unpack
from robabc_jax.storage.identity import differences, identify_model
from tests import numpyro_models
from tests.batch_inputs import ESS, LINE, LONG, lines
from tests.support import assert_same_posterior

Y = np.random.default_rng(0).normal(size=20)


def progress(path):
    return unpack(path, "chains")[""]["progress"]


def interrupted(model, path, ess=LONG):
    """The progress that is stored when the first draws have been kept."""
    record = Driver._record

    def stopping(driver, fit, *args):
        if fit.draws:
            raise KeyboardInterrupt
        record(driver, fit, *args)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Driver, "_record", stopping)
        rabc.sample(model, ess=ess, checkpoint=path)
    return progress(path)


def assert_draws_kept(before, path):
    draws = before["draws"][0]
    np.testing.assert_array_equal(progress(path)["draws"][0][:, : draws.shape[1]], draws)


def sum_backwards(patch):
    def orthonormalise(columns):
        change = arrays.orthonormalise(columns[::-1])[1]
        return columns @ change, change

    patch.setattr(build, "orthonormalise", orthonormalise)


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    path = tmp_path_factory.mktemp("stopped") / "chains"
    interrupted(rabc.from_formula(LINE, lines("a"), prior_fixed={"x": "Normal(0, 10)"}), path)
    return path


@pytest.mark.cpu_only
def test_other_rounding_and_other_spellings_of_the_same_run_go_on(stopped, tmp_path, monkeypatch):
    path, options = Path(shutil.copy(stopped, tmp_path)), {"prior_fixed": {"x": dist.Normal(0, 10)}}
    first = rabc.from_formula(LINE, lines("a"), **options)
    sum_backwards(monkeypatch)
    second = rabc.from_formula(LINE, lines("a").assign(unused=1), c1=1.345, **options)
    assert (first.problem.data.fixed != second.problem.data.fixed).any()
    posterior, whole = rabc.sample(second, ess=LONG, checkpoint=path), rabc.sample(first, ess=LONG)
    assert (posterior.warnings, posterior.iterations) == (whole.warnings, whole.iterations)
    assert_draws_kept(progress(stopped), path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": lines("a").eval("x = x + 1e-12 * (index == 3)")}, "the data of column 'x'"),
        ({"prior_fixed": {"x": "Normal(0, 10.000001)"}}, "the priors"),
        ({"prior_fixed": {"Intercept": "Normal(0, 10)"}}, "the priors"),
        ({"c2": 2.0701}, "c2"),
    ],
)
@pytest.mark.cpu_only
def test_the_smallest_change_to_what_was_given_is_refused(stopped, change, message):
    model = rabc.from_formula(LINE, **{"data": lines("a"), "prior_fixed": {"x": "Normal(0, 10)"}} | change)
    with pytest.raises(rabc.InputError, match=f"differs in {message}"):
        rabc.sample(model, ess=LONG, checkpoint=stopped)


@pytest.mark.slow
def test_chains_burn_in_again_when_rounding_turns_the_eigenvectors(tmp_path, monkeypatch):
    # Every subject has the same days, so any two orthogonal directions are eigenvectors of its Gram matrix.
    formula, data, eigh = "Reaction ~ Days + (Days | Subject)", rabc.dataset("sleepstudy"), np.linalg.eigh
    first = rabc.from_formula(formula, data)
    before = interrupted(first, tmp_path / "chains", ESS)
    with monkeypatch.context() as patch:
        patch.setattr(np.linalg, "eigh", lambda a: eigh(a + 1e-13 * np.arange(a.shape[-1]) ** 2 + 1e-13))
        second = rabc.from_formula(formula, data)
    posterior, whole = (
        rabc.sample(second, ess=ESS, checkpoint=tmp_path / "chains"),
        rabc.sample(first, ess=ESS),
    )
    assert posterior.warnings == whole.warnings
    assert_draws_kept(before, tmp_path / "chains")
    after = progress(tmp_path / "chains")
    chains, kept = before["draws"][0].shape[:2]
    drawn = (after["draws"][0].shape[1] - kept) * chains * posterior.settings["thin"]
    assert after["iterations"] > before["iterations"] + drawn
    assert_same_posterior(posterior.draws, whole.draws)


@pytest.mark.parametrize("prior", [None, "Normal(2.2, 0.05)"])
def test_unverifiable_chains_go_on_with_a_warning_unless_their_draws_disagree(prior, tmp_path, monkeypatch):
    path = Path(shutil.copy(Path(__file__).with_name("checkpoint_v2_formula.zip"), tmp_path))
    before, options = progress(path), {"method": "adjusted", "ess": ESS, "checkpoint": path}
    sum_backwards(monkeypatch)
    model = rabc.from_formula(LINE, lines("a"), prior_fixed=prior and {"x": prior})
    with pytest.raises(rabc.InputError, match="differs in seed"):
        rabc.sample(model, seed=1, **options)
    warnings = rabc.sample(model, **options).warnings
    if prior:
        assert "started again" in warnings[-1]
    else:
        assert "cannot be compared" in warnings[-1] and rabc.sample(model, **options).warnings == warnings
        assert_draws_kept(before, path)


@pytest.mark.parametrize(("factor", "alike"), [(0.2, False), (1, True), (5, False)])
def test_draws_of_another_spread_disagree_whichever_are_the_wider(factor, alike):
    stored, fresh = np.random.default_rng(0).normal(size=(2, 4, 48, 2))
    assert _alike(stored, fresh * [1, factor]) == alike


@pytest.mark.parametrize(("name", "error"), [("clean", 0), ("outlier", 50)])
def test_chains_from_before_the_screen_go_on_unless_it_sets_something_aside(name, error, tmp_path):
    path = Path(shutil.copy(Path(__file__).with_name(f"checkpoint_v2_{name}.zip"), tmp_path))
    before, data = progress(path), lines("a")
    model = rabc.from_formula(LINE, data.assign(y=data["y"] + error * (data.index == 3)))
    posterior = rabc.sample(model, ess=ESS, checkpoint=path)
    assert ("started again" if error else "went on") in posterior.warnings[-1]
    assert_same_posterior(posterior.draws, rabc.sample(model, ess=ESS, seed=1).draws)
    if not error:
        assert_draws_kept(before, path)


def own_model(spread):
    def equation(theta, y, data):
        return jnp.tanh(y - theta["mu"])[:, None]

    def simulator(theta, noise, data):
        return theta["mu"] + spread * noise

    return rabc.Model(equation, simulator, {"mu": dist.Normal(0, 5)}, Y)


@pytest.mark.cpu_only
def test_a_users_code_is_compared_by_its_numbers_with_a_tolerance(tmp_path):
    before = interrupted(own_model(1), tmp_path / "chains")
    with pytest.raises(rabc.InputError, match=r"differs in the (equations or the )?simulator"):
        rabc.sample(own_model(1.1), ess=LONG, checkpoint=tmp_path / "chains")
    assert not rabc.sample(own_model(1 + 1e-12), ess=LONG, checkpoint=tmp_path / "chains").warnings
    assert_draws_kept(before, tmp_path / "chains")


def test_a_numpyro_model_is_recognised_by_its_arguments_and_densities():
    x, y = numpyro_models.CASES["linear"].data(outliers=True)

    def identity(function=numpyro_models.linear, y=y):
        return identify_model(rabc.from_numpyro(function, x, y=y), {})

    def heavier(x, y=None):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(dist, "HalfNormal", dist.HalfCauchy)
            numpyro_models.linear(x, y)

    first = identity()
    rounded = {name: np.multiply(each, 1 + 1e-9) for name, each in first["numbers"].items()}
    assert differences(first, identity() | {"numbers": rounded}) == ""
    assert differences(first, identity(y=np.append(y[:-1], y[-1] + 1e-3))) == "the data"
    assert differences(first, identity(heavier)) == "the priors"


def test_a_host_that_rounds_differently_takes_the_first_hosts_numbers(monkeypatch):
    """The first host's messages are recorded, and then played to the second."""
    sent = []
    monkeypatch.setattr(hosts.jax, "process_count", lambda: 2)
    monkeypatch.setattr(hosts, "exchange", lambda own: sent.append(own) or [own, own if sent[1:] else b""])
    hosts.as_on_first({"a": np.array([1.0, 2.0])})
    monkeypatch.setattr(hosts, "is_first", lambda: False)
    monkeypatch.setattr(hosts, "exchange", lambda own: [sent.pop(0), own])
    assert hosts.as_on_first({"a": np.array([1.0, 2.0 + 1e-15])})["a"].tolist() == [1.0, 2.0]
