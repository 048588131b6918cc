import csv
import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import robabc_jax as rabc
from robabc_jax.batches import chunk, resuming
from robabc_jax.core.psi import huber_second_moment
from robabc_jax.fitting import continuing
from robabc_jax.models import location_scale
from robabc_jax.results.batch import Batch
from robabc_jax.samplers.engine.driver import Driver
from robabc_jax.storage import checkpoint
from robabc_jax.storage.batch_folder import BatchFolder
from tests.batch_inputs import ESS, LINE, LONG, assert_same_draws, lines, samples

ONE_A_CHUNK = 1e-6


def run(out, data=None, formula=LINE, **options):
    return rabc.batch(
        formula, lines() if data is None else data, out=out, **{"by": "group", "ess": ESS} | options
    )


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run(folder, memory=ONE_A_CHUNK)
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return Path(shutil.copytree(finished, tmp_path / "copy"))


@pytest.fixture
def steps(monkeypatch):
    """One entry for each step that the chains of a fit take."""
    taken, record = [], Driver._record
    monkeypatch.setattr(Driver, "_record", lambda *args: taken.append(args[1]) or record(*args))
    return taken


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def summary(folder):
    return (folder / "summary.csv").read_text()


@pytest.mark.cpu_only
def test_the_folder_holds_what_memory_would(finished):
    kept, stored = run(None), Batch.load(finished)
    pd.testing.assert_frame_equal(stored.summary(), kept.summary())
    assert_same_draws(stored["c"], kept["c"])
    assert stored["c"].to_dict() == kept["c"].to_dict()
    written = pd.read_csv(finished / "summary.csv")
    pd.testing.assert_frame_equal(written.iloc[:, :13], kept.summary().iloc[:, :13], rtol=1e-12)


def test_a_finished_batch_is_not_sampled_again_but_is_reduced(folder, steps):
    before = contents(folder)
    assert run(folder, reduce=lambda posterior: posterior.n_obs).reduced["b"] == 18
    assert not steps and contents(folder) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, r"seed \(0 then, 1 now\)"),
        ({"ess": 500}, "ess"),
        ({"c1": 2.0}, "c1"),
        ({"prior_fixed": "Normal(0, 1)"}, "prior_fixed"),
        ({"formula": "y ~ 1"}, "formula"),
        ({"data": lines().eval("y = y + (index == 30)")}, "the data of column 'y'"),
        ({"data": lines("abcdeg")}, "gone: f; new: g"),
    ],
)
def test_other_data_or_settings_are_refused_by_name(folder, change, message):
    before = contents(folder)
    with pytest.raises(rabc.InputError, match=message):
        run(folder, **change)
    assert contents(folder) == before


def test_another_model_under_a_finished_label_is_refused(tmp_path):
    models = samples(3)
    first = rabc.batch(models, out=tmp_path, ess=ESS)
    assert_same_draws(rabc.batch(samples(3), out=tmp_path, ess=ESS)["s1"], first["s1"])
    with pytest.raises(rabc.InputError, match="the data of the fit 's1'"):
        rabc.batch(models | {"s1": models["s2"]}, out=tmp_path, ess=ESS)


@pytest.mark.cpu_only
def test_a_mistake_that_fails_every_fit_can_be_corrected_in_the_same_folder(finished, tmp_path):
    assert set(run(tmp_path, prior_fixed={"z": "Normal(0, 1)"}).statuses.values()) == {"failed"}
    run(tmp_path)
    assert summary(tmp_path) == summary(finished)


@pytest.mark.parametrize("damage", ["cut", "empty", "flip"])
def test_a_damaged_chunk_is_named_and_fitted_again(finished, folder, damage):
    path = next((folder / "fits").iterdir())
    image = bytearray(path.read_bytes())
    image[len(image) // 2] ^= 1
    path.write_bytes({"cut": image[:1000], "empty": b"", "flip": image}[damage])
    if damage != "flip":
        assert "1 of 6 fits have not finished" in Batch.load(folder).warnings[1]
    assert path.name in run(folder).warnings[0]
    assert contents(folder) == contents(finished)


@pytest.mark.cpu_only
def test_a_full_disk_loses_no_finished_chunk(finished, tmp_path, monkeypatch):
    sync = os.fsync

    def full_after_two(descriptor):
        if len(list(tmp_path.glob("fits/*.zip"))) >= 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(rabc.InputError, match="No space left"):
        patch.setattr(os, "fsync", full_after_two)
        run(tmp_path, memory=ONE_A_CHUNK)
    assert len(Batch.load(tmp_path)) == 2 and not list(tmp_path.rglob("*.tmp"))
    run(tmp_path)
    assert summary(tmp_path) == summary(finished)


def interrupt(folder, monkeypatch):
    """Stop the only chunk half way through its fourth step."""
    record = Driver._record

    def failing(driver, fit, *args):
        record(driver, fit, *args)
        if fit.calls == 4:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Driver, "_record", failing)
        run(folder, ess=LONG)


@pytest.mark.slow
def test_chains_under_way_go_on_where_they_stopped_whatever_the_chunks(tmp_path, monkeypatch, steps):
    run(tmp_path / "whole", ess=LONG, memory=ONE_A_CHUNK)
    whole = len(steps)
    interrupt(tmp_path / "cut", monkeypatch)
    steps.clear()
    run(tmp_path / "cut", ess=LONG, memory=ONE_A_CHUNK)
    assert len(steps) == whole - 3 * 6
    assert contents(tmp_path / "cut") == contents(tmp_path / "whole")


@pytest.mark.cpu_only
def test_another_version_goes_on_and_says_that_finished_fits_are_mixed(folder, tmp_path, monkeypatch):
    interrupt(tmp_path / "unfinished", monkeypatch)
    next((folder / "fits").iterdir()).unlink()
    for module in (chunk, resuming, checkpoint, continuing):
        monkeypatch.setattr(module, "ENGINE", "robabc_jax 99")
    assert "went on" in run(tmp_path / "unfinished", ess=LONG).warnings[0]
    assert "different versions" in run(folder).warnings[0]


def test_labels_become_neither_paths_nor_formulas(tmp_path):
    labels = ["../../escape", f"{tmp_path}/absolute", "=1+1", "@SUM(A1)", "-2+3", 'a,"b"\n=c', "-5"]
    data = lines("abcdefg")
    data["group"] = data["group"].map(dict(zip("abcdefg", labels, strict=True)))
    out = tmp_path / "deep" / "out"
    result = run(out, data.rename(columns={"x": "+x"}), "y ~ `+x`")
    assert set(Batch.load(out)) == set(result) == set(labels)
    assert all(out in path.parents for path in tmp_path.rglob("*") if path.is_file())
    rows = list(csv.DictReader(summary(out).splitlines()))
    assert {row["fit"] for row in rows} == {*labels[:2], "'=1+1", "'@SUM(A1)", "'-2+3", 'a,"b"\\n=c', "-5"}
    assert not any(row["parameter"].startswith("+") for row in rows)


def test_a_folder_that_is_in_use_foreign_or_newer_is_refused(folder, tmp_path):
    with BatchFolder(folder).claim(), pytest.raises(rabc.InputError, match="Another batch is running"):
        run(folder)
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(rabc.InputError, match="Choose another folder"):
        run(tmp_path)
    with pytest.raises(rabc.InputError, match="as a folder"):
        run(tmp_path / "summary.csv")
    assert summary(tmp_path) == "mine"
    manifest = json.loads((folder / "batch.json").read_text())
    (folder / "batch.json").write_text(json.dumps(manifest | {"version": 99}))
    with pytest.raises(rabc.InputError, match="format version 99"):
        Batch.load(folder)


def test_a_folder_of_version_1_opens():
    path = Path(__file__).with_name("batch_v1")
    stored, written = Batch.load(path), pd.read_csv(path / "summary.csv")
    assert stored.statuses == {"a": "ok", "b": "failed"}
    np.testing.assert_allclose(stored.summary()["median"], written["median"])
    assert np.median(stored["a"].draws["x"]) == pytest.approx(written["median"][1])
    assert stored["a"].estimate.values["x"] == pytest.approx(written["estimate"][1])
    assert stored["a"].to_dict()["outlying_rows"] == []


def test_that_folder_resumes_too(tmp_path, steps):
    folder = Path(shutil.copytree(Path(__file__).with_name("batch_v1"), tmp_path / "old"))
    data = lines("ab").assign(y=lambda rows: rows["y"].where(rows["group"] == "a", 1.0))
    assert run(folder, data, ess=50).statuses == {"a": "ok", "b": "failed"} and not steps


@pytest.mark.parametrize("name", ["batch_v1_formula", "batch_v2_formula"])
def test_an_interrupted_batch_of_each_release_resumes_with_its_defaults_written_or_not(name, tmp_path):
    """Of two fits, the first had finished and the second was under way."""
    folder = Path(shutil.copytree(Path(__file__).with_name(name), tmp_path / name))
    before, options = Batch.load(folder).summary(), {"method": "adjusted", "draws": False}
    with pytest.raises(rabc.InputError, match=r"differs in guard \(True then, False now\)"):
        run(folder, lines("ab"), guard=False, **options)
    resumed = run(folder, lines("ab"), **options)
    assert resumed.statuses == {"a": "ok", "b": "ok"}
    pd.testing.assert_frame_equal(resumed.summary()[: len(before)], before)
    spelled = {"family": "gaussian", "guard": True, "c1": 1.345, "prior_correlation": 1, "sigma": None}
    pd.testing.assert_frame_equal(run(folder, lines("ab"), **options, **spelled).summary(), resumed.summary())


@pytest.mark.parametrize("name", ["batch_v1_models", "batch_v2", "batch_v3"])
def test_a_stored_folder_of_models_goes_on_though_their_arrays_have_changed(name, tmp_path, monkeypatch):
    folder = Path(shutil.copytree(Path(__file__).with_name(name), tmp_path / name))
    kept, lost = sorted((folder / "fits").iterdir())
    lost.unlink()
    before = kept.read_bytes()
    monkeypatch.setattr(location_scale, "huber_second_moment", lambda c: huber_second_moment(c) + 1e-15)
    for _ in range(2):
        assert rabc.batch(samples(2), ess=ESS, out=folder, draws=False).statuses == {"s0": "ok", "s1": "ok"}
    assert kept.read_bytes() == before and BatchFolder(folder).manifest()["version"] == 3
    others = {label: rabc.location_scale(np.arange(20.0), c1=2.0) for label in ("s0", "s1")}
    with pytest.raises(rabc.InputError, match="c1"):
        rabc.batch(others, ess=ESS, out=folder, draws=False)


def test_reduce_has_the_model_whether_a_fit_is_in_memory_stored_or_resumed(tmp_path):
    def predicted(out):
        return run(out, lines("ab"), reduce=lambda posterior: posterior.predict(draws=20)).reduced["b"]

    expected = predicted(None)
    for _ in range(2):
        pd.testing.assert_frame_equal(predicted(tmp_path), expected)


def test_a_fit_without_weights_says_how_to_get_them(finished):
    estimate = Batch.load(finished)["a"].estimate
    for ask in (estimate.weights, estimate.random_effects, estimate.plot):
        with pytest.raises(rabc.InputError, match=r"weights=True \(--weights\)"):
            ask()
