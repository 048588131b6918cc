import json
import signal

import pandas as pd
import pytest

import robabc_jax as rabc
from robabc_jax.cli.main import main
from robabc_jax.results.batch import Batch
from robabc_jax.storage.archive import unpack
from tests.batch_inputs import ESS, LINE, LONG, assert_same_draws, lines, stopped


@pytest.fixture
def data(tmp_path):
    lines().to_csv(tmp_path / "data.csv", index=False)
    return str(tmp_path / "data.csv")


def batch(data, out, *more, ess=ESS):
    return ["batch", data, LINE, "--by", "group", "--ess", str(ess), "--out", str(out), *more]


def test_batch_writes_a_row_for_each_fit_and_parameter_and_a_reason_for_a_failure(tmp_path, capsys):
    wide = lines()[:32].eval("y_minus = -y").assign(y_constant=1, y_text="a", **{"y_`x": 2})
    wide.to_csv(tmp_path / "wide.csv", index=False)
    arguments = ["batch", str(tmp_path / "wide.csv"), "~ x", "--responses", "y*", "--no-draws", "--json"]
    assert main([*arguments, "--out", str(tmp_path / "out")]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["fits"], printed["ok"], printed["failed"]) == (5, 2, 3)
    rows = pd.read_csv(printed["summary"])
    assert list(rows["fit"]) == ["y"] * 3 + ["y_minus"] * 3 + ["y_constant", "y_text", "y_`x"]
    assert rows["estimate"][1] == pytest.approx(-rows["estimate"][4])
    for reason, word in zip(rows["reason"][6:], ("constant", "numbers", "backtick"), strict=True):
        assert word in reason


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--prior-fixed", "Nromal(0, 1)"], "error: cannot read the prior"),
        (["--family", "binomial"], "Every fit failed"),
        (["--device", "abacus"], "device must be"),
        (["--hosts", "2"], "together"),
        (["--coordinator", "127.0.0.1", "--hosts", "2", "--host-id", "0"], "HOST:PORT"),
        (["--coordinator", "127.0.0.1:1", "--hosts", "2", "--host-id", "2"], "--host-id from 0"),
    ],
)
def test_unusable_options_exit_with_status_2(data, tmp_path, capsys, more, message):
    assert main(batch(data, tmp_path / "out", *more)) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_batch_that_is_killed_again_and_again_ends_as_one_that_was_not(data, tmp_path):
    whole, out = tmp_path / "whole", tmp_path / "out"
    assert main(batch(data, whole, ess=LONG)) == 0
    arguments, finished = batch(data, out, "--memory", "1e-6", ess=LONG), []
    for status, *stop in (
        (-signal.SIGKILL, "SIGKILL", "after", "/running/", 3),
        (130, "SIGINT", "after", "/fits/", 1),
        (-signal.SIGKILL, "SIGKILL", "before", "/fits/", 3),
        (-signal.SIGKILL, "SIGKILL", "before", "summary.csv", 1),
    ):
        done = stopped(*stop, arguments)
        assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
        finished.append(len(Batch.load(out)))
    assert finished == [0, 1, 3, 6]
    assert main(arguments) == 0
    assert (out / "summary.csv").read_bytes() == (whole / "summary.csv").read_bytes()
    assert_same_draws(Batch.load(out)["a"], Batch.load(whole)["a"])
    assert not list(out.rglob("*.tmp")) and not (out / "running").exists()


@pytest.mark.slow
def test_a_fit_that_is_killed_again_and_again_ends_as_one_that_was_not(data, tmp_path, capsys):
    out, chains = tmp_path / "fit.nc", tmp_path / "fit.nc.checkpoint"
    arguments, calls = ["fit", data, LINE, "--ess", str(LONG), "--out", str(out)], []
    for status, *stop in (
        (-signal.SIGKILL, "SIGKILL", "before", ".checkpoint", 2),
        (143, "SIGTERM", "after", ".checkpoint", 2),
    ):
        done = stopped(*stop, arguments)
        assert done.returncode == status, done.stderr
        calls.append(unpack(chains, "chains")[""]["progress"]["calls"])
    assert calls == [1, 3] and not out.exists()
    assert main([*arguments, "--seed", "1"]) == 2
    assert "seed (0 then, 1 now)" in capsys.readouterr().err
    assert main(arguments) == 0
    assert_same_draws(rabc.load(out), rabc.fit(LINE, data, ess=LONG))
    assert not chains.exists()


@pytest.mark.parametrize(
    ("out", "message"), [("none/fit.nc", "Cannot write"), ("data.csv", "is the data file")]
)
def test_fit_checks_its_output_before_it_samples(data, tmp_path, capsys, monkeypatch, out, message):
    monkeypatch.delattr("robabc_jax.fitting.single.fit_model")
    assert main(["fit", data, LINE, "--out", str(tmp_path / out)]) == 2
    assert message in capsys.readouterr().err
