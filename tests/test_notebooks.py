"""Every notebook runs at its reduced size, draws its figures, and is stored clean."""

from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
NOTEBOOKS = {path.stem: path for path in sorted(FOLDER.glob("*.ipynb")) if not path.stem.endswith("_run")}
# What each notebook's text claims, checked in its own namespace after the last cell.
CLAIMS = {
    "batches": """
assert list(fits.reasons) == ["gene_flat"]
assert set(effects.nsmallest(2, "fbst").index) == {"gene_0", "gene_5"}
""",
    "clinical": """
assert (data["patient"].nunique(), len(measured), source) == (27, 24 * 6, "synthetic data")
assert comparisons["interaction"].outliers_matter
""",
    "first_steps": """
assert (mistyped.loc[5, "effort"], comparison.rows, comparison.outliers_matter) == (140, ("5",), True)
""",
    "longitudinal": """
assert "sqrt(bdi)" in raw.warnings[0] and not any("probably wrong" in each for each in posterior.warnings)
assert scores.index[-1] == "raw scale" and "Methods" in Path("BtheB.html").read_text()
assert pairs.summary()["q97.5"].iloc[0] < 0 < pairs.summary()["q97.5"].iloc[-1]
""",
    "numpyro_models": """
for name, truth in {"intercept": 1, "slope": 2, "sigma": 0.5}.items():
    draws = mcmc.get_samples()[name]
    assert abs(draws.mean() - truth) < 4 * draws.std() < 0.4
""",
    "own_model": """
found = posterior.summary()
assert (abs(found["median"] - [100, 2]) < 4 * found["sd"]).all()
assert abs(shape - 2) > 4 * found["sd"]["shape"]
""",
    "paper": """
assert (fits["status"] == "ok").all() and not moved.warnings
gap = (both["exact", "median"] - both["mcmc", "median"]) / both["exact", "sd"]
# The variance of a normal sample's median is π / 2 times that of its mean.
assert (gap.abs() < 4 * (np.pi / 2 * (1 / both["exact", "ess"] + 1 / both["mcmc", "ess"])) ** 0.5).all()
""",
}


@pytest.fixture(autouse=True)
def reduced(monkeypatch, tmp_path):
    monkeypatch.setenv("ROBABC_QUICK", "1")
    monkeypatch.setenv("ROBABC_FIGURES", str(tmp_path))
    for name in ("GRP94_FILE", "MPLBACKEND"):
        monkeypatch.delenv(name, raising=False)


def outputs_of(notebook, claims, folder):
    notebook.cells.append(nbformat.v4.new_code_cell(claims))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": str(folder)}}).execute()
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_is_stored_without_outputs(name):
    cells = nbformat.read(NOTEBOOKS[name], 4).cells
    assert not [cell.source for cell in cells if cell.get("outputs") or cell.get("execution_count")]


@pytest.mark.slow
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs_and_shows_what_it_claims(name, tmp_path):
    outputs = outputs_of(nbformat.read(NOTEBOOKS[name], 4), CLAIMS[name], tmp_path)
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_the_clinical_notebook_reads_a_users_file(monkeypatch, tmp_path):
    treatments = ["IgG_100", "GRP94+IgG_100", "GRP94+IgG_10", "GRP94_100", "GRP94_10", "baseline"]
    rows = {"patient": 3, "gender": "male", "treatment": treatments, "IL10": [6, 5, 4, 3, 2, None]}
    pd.DataFrame(rows).to_csv(tmp_path / "own.csv", index=False)
    monkeypatch.setenv("GRP94_FILE", str(tmp_path / "own.csv"))
    notebook = nbformat.read(NOTEBOOKS["clinical"], 4)
    del notebook.cells[next(i for i, cell in enumerate(notebook.cells) if "## Both models" in cell.source) :]
    outputs = outputs_of(
        notebook, 'print(source, data["IL10"].sum(), data["treatment"].cat.codes.tolist())', tmp_path
    )
    assert outputs[-1].text == "own.csv 20.0 [5, 4, 3, 2, 1, 0]\n"
