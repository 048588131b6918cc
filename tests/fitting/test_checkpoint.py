import shutil
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest

import robabc_jax as rabc
from robabc_jax.fitting import continuing
from robabc_jax.fitting.estimates import fit_model
from robabc_jax.fitting.runtime import Runtime
from robabc_jax.jit.workers import Workers
from robabc_jax.samplers.engine.driver import Driver, Tally
from robabc_jax.samplers.legs import plan_legs
from robabc_jax.samplers.methods import Request
from robabc_jax.storage import checkpoint
from robabc_jax.storage.archive import pack, unpack
from robabc_jax.storage.identity import digest
from tests.batch_inputs import ESS, LONG, assert_same_draws, samples
from tests.support import assert_same_posterior

Y = np.random.default_rng(0).normal(size=20)


@pytest.fixture
def model():
    return samples(1)["s0"]


@pytest.fixture
def path(model, tmp_path):
    rabc.sample(model, ess=ESS, checkpoint=tmp_path / "chains")
    return tmp_path / "chains"


@pytest.fixture
def later_engine(monkeypatch):
    for module in (checkpoint, continuing):
        monkeypatch.setattr(module, "ENGINE", "robabc_jax 99")


@pytest.mark.slow_cases("classical")
@pytest.mark.parametrize(
    "method", [pytest.param("exact", marks=pytest.mark.cpu_only), "adjusted", "classical"]
)
def test_a_run_interrupted_at_every_step_ends_as_one_that_was_not(model, method, tmp_path, monkeypatch):
    options = {"method": method, "ess": 2 * LONG if method == "exact" else ESS}
    whole, record, steps = rabc.sample(model, **options), Driver._record, []

    def interrupted(driver, fit, *args):
        record(driver, fit, *args)
        steps.append(fit.calls)
        if len(steps) % 2 == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(Driver, "_record", interrupted)
    for _ in range(100):
        try:
            resumed = rabc.sample(model, checkpoint=tmp_path / "chains", **options)
            break
        except KeyboardInterrupt:
            continue
    assert steps[:6] == [1, 2, 2, 3, 3, 4]
    assert_same_draws(resumed, whole)
    assert (resumed.iterations, resumed.diagnostics) == (whole.iterations, whole.diagnostics)


def test_a_finished_run_is_not_sampled_again(model, path, monkeypatch):
    whole = rabc.sample(model, ess=ESS)
    monkeypatch.delattr(Driver, "_record")
    assert_same_draws(rabc.sample(model, ess=ESS, checkpoint=path), whole)


@pytest.mark.parametrize(
    ("y", "model_options", "options", "message"),
    [
        (Y, {}, {"seed": 3}, r"seed \(0 then, 3 now\)"),
        (Y, {}, {"method": "adjusted"}, "method"),
        (Y, {"c1": 2.0}, {}, "c1"),
        (Y, {"prior": {"mu": "Normal(0, 10)"}}, {}, "the priors"),
        (Y + 1, {}, {}, "the data"),
        (np.append(Y[:-1], 0), {}, {}, "the data"),
    ],
)
def test_another_run_is_refused_by_name(path, y, model_options, options, message):
    before = path.read_bytes()
    with pytest.raises(rabc.InputError, match=f"differs in {message}"):
        rabc.sample(rabc.location_scale(y, **model_options), ess=ESS, checkpoint=path, **options)
    assert path.read_bytes() == before


def test_a_prior_is_recognised_in_whatever_order_numpyro_flattens_it(monkeypatch):
    before, fields = digest(dist.Normal(1.0, 2.0)), dist.Normal.gather_pytree_data_fields()
    monkeypatch.setattr(dist.Normal, "gather_pytree_data_fields", classmethod(lambda _: fields[::-1]))
    assert digest(dist.Normal(1.0, 2.0)) == before
    assert before not in (digest(dist.Normal(2.0, 1.0)), digest(dist.Cauchy(1.0, 2.0)))


@pytest.mark.parametrize("share", [0, 0.5, 0.99])
def test_a_truncated_checkpoint_is_refused_and_left_alone(model, path, share):
    cut = path.read_bytes()[: int(share * path.stat().st_size)]
    path.write_bytes(cut)
    with pytest.raises(rabc.InputError, match=r"truncated or damaged.*delete it"):
        rabc.sample(model, ess=ESS, checkpoint=path)
    assert path.read_bytes() == cut


def test_a_path_that_cannot_be_written_is_refused_before_sampling(model, tmp_path, monkeypatch):
    monkeypatch.delattr(Workers, "map")
    with pytest.raises(rabc.InputError, match="Cannot write"):
        rabc.sample(model, ess=ESS, checkpoint=tmp_path / "missing" / "chains")


def test_chains_that_never_moved_leave_no_checkpoint_to_refuse_the_corrected_run(
    model, tmp_path, monkeypatch
):
    record = Driver._record
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_WRITES", 0)
    monkeypatch.setattr(Driver, "_record", lambda *args: record(*args) or setattr(args[1], "counts", Tally()))
    with pytest.raises(rabc.ConvergenceError, match="never moved"):
        rabc.sample(model, ess=ESS, checkpoint=tmp_path / "chains")
    assert not list(tmp_path.iterdir())


def test_a_newer_format_is_refused(model, path):
    path.write_bytes(pack({"header": unpack(path, "header") | {"version": 99}}))
    with pytest.raises(rabc.InputError, match="format version 99"):
        rabc.sample(model, ess=ESS, checkpoint=path)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_stored_chains_of_each_version_go_on_under_a_later_engine(version, model, tmp_path, later_engine):
    path = Path(shutil.copy(Path(__file__).with_name(f"checkpoint_v{version}.zip"), tmp_path))
    engine, before = unpack(path, "header")["engine"], unpack(path, "chains")[""]["progress"]
    posterior = rabc.sample(model, ess=ESS, checkpoint=path)
    assert f"which are from {engine}" in posterior.warnings[-1]
    assert rabc.sample(model, ess=ESS, checkpoint=path).warnings == posterior.warnings
    after = unpack(path, "chains")[""]["progress"]
    np.testing.assert_array_equal(after["draws"][0][:, :32, :2], before["draws"][0][:, :32, :2])
    assert_same_posterior(posterior.draws, rabc.sample(model, ess=ESS, seed=1).draws)


def test_another_run_is_refused_under_another_engine_too(model, path, later_engine):
    before = path.read_bytes()
    with pytest.raises(rabc.InputError, match="differs in seed"):
        rabc.sample(model, ess=ESS, seed=1, checkpoint=path)
    assert path.read_bytes() == before


def test_chains_that_do_not_fit_the_kernel_are_not_mixed_in(model, path):
    header, chains = unpack(path, "header"), unpack(path, "chains")
    chains[""]["progress"]["states"].pop()
    path.write_bytes(pack({"header": header, "chains": chains}))
    posterior = rabc.sample(model, ess=ESS, checkpoint=path)
    assert "started again" in posterior.warnings[-1]
    assert_same_draws(posterior, rabc.sample(model, ess=ESS))


@pytest.mark.parametrize("method", ["exact", "mcmc"])
def test_a_whole_bandwidth_is_tuned_as_a_float_so_that_its_chains_resume(model, method):
    solved = fit_model(model, Runtime.choose(model.problem, None, None), 0)[0]
    driver = plan_legs(Request(method=method, bandwidth=1), model.problem, solved)[0].sampler.driver
    assert type(driver.warmup.first().tuning.bandwidth) is float
