"""The commands as a user runs them."""

import io
import json
import subprocess
import sys

import pytest

import robabc_jax as rabc
from robabc_jax.cli.main import main
from robabc_jax.tables.datasets import dataset_path
from tests.support import ERGO, ESTIMATES

FILE = str(dataset_path("ergoStool"))


def run_json(capsys, *arguments):
    assert main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_demo_prints_a_readable_summary():
    done = subprocess.run(
        [sys.executable, "-m", "robabc_jax", "demo"], capture_output=True, text=True, check=True
    )
    for text in (ERGO, "Type[T.T2]", "var(Intercept|Subject)", "97.5%", "Priors"):
        assert text in done.stdout


def test_help_answers_without_importing_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "robabc_jax", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "robabc_jax.cli.main" in imported
    assert not imported & {"jax", "numpy", "pandas"}


def test_estimate_gives_reml_when_nothing_is_clipped(capsys):
    found = run_json(capsys, "estimate", FILE, ERGO, "--c1", "inf", "--c2", "inf", "--no-guard")
    assert (found["n_obs"], found["warnings"]) == (36, [])
    assert [each["kind"] for each in found["parameters"]] == ["fixed"] * 4 + ["variance"] * 2
    values = {each["name"]: each["estimate"] for each in found["parameters"]}
    assert values == pytest.approx(ESTIMATES["ergoStool"]["reml"], rel=1e-5)


def test_a_bundled_data_set_stands_in_only_for_a_file_that_is_not_there(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["estimate", "ergoStool.csv", ERGO, "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["n_obs"] == 36
    assert "the bundled data set is used" in printed.err
    with pytest.raises(rabc.InputError, match="no file"):
        rabc.from_formula(ERGO, "ergoStool.csv")
    (tmp_path / "ergoStool.csv").write_text("mine,too\n1,2\n")
    assert main(["estimate", "ergoStool.csv", ERGO]) == 2
    assert "mine, too" in capsys.readouterr().err


def test_a_figure_goes_to_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert main(["estimate", FILE, ERGO, "--plot=~/a.svg"]) == 0
    assert (tmp_path / "a.svg").is_file()


def test_fit_reports_the_run_and_saves_it(capsys, tmp_path):
    out, plot = tmp_path / "fit.nc", tmp_path / "fit.png"
    options = [
        "--ess",
        "5000",
        "--prior-fixed",
        "Normal(0, 10)",
        "--seed",
        "2",
        "--out",
        str(out),
        "--plot",
        str(plot),
    ]
    found = run_json(capsys, "fit", FILE, ERGO, *options)
    assert (found["method"], found["bandwidth"], found["priors"]["Intercept"]) == (
        "exact",
        0,
        "Normal(0, 10)",
    )
    assert set(found["seconds"]) == {"compile", "estimate", "sampling"}
    assert found["iterations"] > min(each["ess"] for each in found["parameters"]) >= 5000
    keys = {"estimate", "se", "median", "mean", "sd", "q2.5", "q97.5", "ess", "r_hat", "fbst"}
    assert keys <= set(found["parameters"][0])
    assert rabc.load(out).summary()["median"].tolist() == [each["median"] for each in found["parameters"]]
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_compare_reads_standard_input_and_names_the_line_of_the_outlier(capsys, monkeypatch):
    lines = dataset_path("ergoStool").read_text().splitlines()
    lines[6] = "140," + lines[6].split(",", 1)[1]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO("\n".join(lines).encode())))
    assert main(["compare", "-", ERGO, "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["outliers_matter"]
    assert json.loads(printed.out)["rows"][0] == "7"
    assert "line 7" in printed.err
    assert "Look at line 7" in json.loads(printed.out)["verdict"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "nowhere.csv", ERGO], "nowhere.csv"),
        (["fit", "./ergoStool.csv", ERGO], "no file './ergoStool.csv'"),
        (["fit", "ergostool", ERGO], "no file 'ergostool'"),
        (["fit", FILE, "efort ~ Type"], "effort"),
        (["fit", FILE, ERGO, "--prior-variance", "HalfCauchy(-7)"], "impossible scale"),
        (["fit", FILE, ERGO, "--plot", "figure.bmp"], ".png"),
        (["estimate", FILE, ERGO, "--family", "weibull"], "weibull"),
    ],
)
def test_unusable_input_exits_with_status_two(capsys, arguments, message):
    assert main(arguments) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert message in printed.err
    assert "Traceback" not in printed.err


def test_further_answers_come_from_a_fit_and_again_from_its_file(capsys, tmp_path):
    (tmp_path / "new.csv").write_text("Type\nT2\n")
    saved, figure = str(tmp_path / "fit.nc"), tmp_path / "means.svg"
    asked = [
        "--means",
        "Type",
        "--anova",
        "--variances",
        "--predict",
        str(tmp_path / "new.csv"),
        "--population",
    ]
    found = run_json(capsys, "fit", FILE, ERGO, "--out", saved, *asked)
    assert run_json(capsys, "show", saved, *asked) == found
    assert [row["levels"] for row in found["means"]] == [{"Type": f"T{i}"} for i in range(1, 5)]
    assert found["means"][0]["median"] == pytest.approx(found["parameters"][0]["median"])
    assert found["predictions"][0]["mean"] == pytest.approx(found["means"][1]["mean"], abs=0.1)
    assert len(found["pairs"]) == 6 and found["anova"] == [
        {"term": "Type", "df": 3, "fbst": pytest.approx(0, abs=1e-3)}
    ]
    assert main(["show", saved, *asked, "--plot", str(figure)]) == 0
    text = capsys.readouterr().out
    assert all(each in text for each in ("Marginal means", "T1 - T2", "icc(Subject)", "Tests of the terms"))
    assert "T4" in figure.read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--means", "type"], "Did you mean 'Type'"),
        (["--by", "Type"], "goes with --means"),
        (["--slopes", "Type"], "no slope"),
    ],
)
def test_a_bad_question_is_refused_before_sampling(flags, message, capsys, monkeypatch):
    monkeypatch.setattr(rabc, "sample", None, raising=False)
    assert main(["fit", FILE, ERGO, *flags]) == 2 and message in capsys.readouterr().err
