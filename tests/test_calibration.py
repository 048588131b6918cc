"""A quick simulation-based calibration, proof that it can fail, and a run of each study."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import robabc_jax as rabc
from robabc_jax.samplers.exact import kernel as exact
from robabc_jax.samplers.exact import proposal
from robabc_jax.samplers.exact import sampler as exact_sampler
from studies import calibration, nested, rivals, running, simulation
from studies.fitting import Replication, covered, errors, fit_all
from tests.support import STANDARD_ERRORS

SIGNIFICANCE = 2 * stats.norm.sf(STANDARD_ERRORS)


def smallest_p_value(replications=500):
    """Over every check of every parameter, for a location and a scale from six values."""
    records = calibration.replicate("location-scale", range(replications))
    assert "failed" not in set(records["status"])
    return min(
        p_value
        for _, own in records.groupby("parameter")
        for p_value in (
            calibration.uniformity(own),
            calibration.independence(own),
            stats.binomtest(covered(own).sum(), replications, 0.95).pvalue,
        )
    )


def test_the_exact_sampler_is_calibrated():
    assert smallest_p_value() > SIGNIFICANCE


def test_calibration_fails_without_the_jacobian_in_the_weights(monkeypatch):
    @dataclass(frozen=True)
    class Wrong(exact.Exact):
        """A class of its own, so that it shares no compiled program with the right sampler."""

    def without_jacobian(*arguments, solve=proposal.solve_lanes):
        root = solve(*arguments)
        return root._replace(log_determinant=0 * root.log_determinant)

    monkeypatch.setattr(exact_sampler, "Exact", Wrong)
    monkeypatch.setattr(proposal, "solve_lanes", without_jacobian)
    assert smallest_p_value() < SIGNIFICANCE


def test_a_failed_fit_is_recorded_as_a_miss():
    records = fit_all({0: Replication({"mu": 1.0}, lambda: rabc.location_scale([1.0, 1.0, 1.0]))})
    assert list(records["status"]) == ["failed"] and "constant" in records["reason"][0]
    assert not covered(records).any() and np.isinf(errors(records)).all()


def test_a_study_resumes_after_its_finished_blocks(tmp_path):
    computed = []

    def compute(numbers):
        computed.append(numbers)
        return pd.DataFrame({"replication": numbers})

    running.resumed(tmp_path, 100, compute)
    assert list(running.resumed(tmp_path, 130, compute)["replication"]) == list(range(130))
    assert computed == [range(100), range(100, 130)]


def test_the_studies_classical_posterior_agrees_with_quadrature():
    groups, treatments = 8, 3
    y = simulation.draw("q3-g30", "central", 0).y[:groups]
    draws, weights = nested.classical_draws(y, np.random.default_rng(0))

    # The dense normal likelihood, with the coefficients integrated out, on a grid of log variances.
    fixed = np.tile(np.column_stack([np.ones(treatments), np.eye(treatments)[:, 1:]]), (groups, 1))
    same_group = np.kron(np.eye(groups), np.ones((treatments, treatments)))
    axes = np.meshgrid(np.geomspace(1e-3, 300, 60), np.geomspace(0.3, 60, 40))
    grid = np.stack(axes, -1).reshape(-1, 2)
    covariances = 100 * fixed @ fixed.T + np.tensordot(grid, [same_group, np.eye(y.size)], 1)
    solved = np.linalg.solve(covariances, y.ravel())
    density = np.exp(-(np.linalg.slogdet(covariances)[1] + solved @ y.ravel()) / 2)
    density *= (grid * stats.halfcauchy.pdf(grid, 0, 7)).prod(1)
    means = np.average(np.hstack([100 * solved @ fixed, grid]), 0, density)

    found = np.average(draws, 0, weights)
    error = np.linalg.norm(weights[:, None] * (draws - found), axis=0) / weights.sum()
    assert np.all(np.abs(found - means) < STANDARD_ERRORS * error)


@pytest.mark.slow_cases("simulation", "rivals")
@pytest.mark.parametrize(
    ("study", "figures"),
    [
        (calibration, ["calibration"]),
        (simulation, ["simulation_bias", "simulation_efficiency"]),
        (rivals, ["rivals"]),
    ],
    ids=["calibration", "simulation", "rivals"],
)
def test_a_quick_study_fits_all_and_reports(study, figures, tmp_path, capsys):
    study.main(["--quick", "--out", str(tmp_path)])
    records = pd.concat(map(pd.read_csv, tmp_path.rglob("*.csv")))
    assert (records["lower"] < records["upper"]).all()
    assert " ± " in capsys.readouterr().out
    assert sorted(path.stem for path in tmp_path.glob("*.png")) == figures
