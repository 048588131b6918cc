"""Runs that began under the default priors of releases 0.2 and 0.3 keep them."""

import shutil
from pathlib import Path

import numpyro.distributions as dist
import pytest

import robabc_jax as rabc
from robabc_jax.batches import chunk
from robabc_jax.fitting.earlier_priors import with_earlier_priors
from tests.batch_inputs import ESS, LINE, lines
from tests.fitting.test_continuing import assert_draws_kept, progress
from tests.support import assert_same_posterior

TESTS = Path(__file__).parents[1]
NOTE = "keeps the half-Cauchy default priors"
FEW = lines("a")[:6]


def test_a_checkpoint_goes_on_under_its_priors_each_time_and_so_does_the_classical_side(tmp_path):
    path = Path(shutil.copy(TESTS / "fitting" / "checkpoint_v3_defaults.zip", tmp_path))
    before, model = progress(path), rabc.from_formula(LINE, FEW, guard=False)
    old = "HalfCauchy(0.638779)"  # as release 0.3.0 prints it
    for _ in range(2):
        both = rabc.compare(model, ess=4000, checkpoint=path)
        for side in (both.robust, both.classical):
            assert side.priors["var(residual)"] == old and NOTE in " ".join(side.warnings)
    assert_draws_kept(before, path)
    explicit = rabc.fit(LINE, FEW, guard=False, prior_variance=old, ess=4000, seed=1)
    assert_same_posterior(both.robust.draws, explicit.draws)
    for _ in range(2):
        new = rabc.sample(model, ess=ESS, checkpoint=tmp_path / "new")
        assert new.priors["var(residual)"].startswith("LogNormal") and not new.warnings


@pytest.mark.parametrize("name", ["batch_v1_formula", "batch_v2_formula"])
def test_the_remaining_fits_of_a_folder_get_its_priors(name, tmp_path, monkeypatch):
    folder = shutil.copytree(TESTS / "batches" / name, tmp_path / name)
    options = {"by": "group", "ess": ESS, "method": "adjusted", "draws": False, "out": folder}
    fitted, assemble = [], chunk.assemble
    monkeypatch.setattr(chunk, "assemble", lambda fit, *a, **k: fitted.append(fit) or assemble(fit, *a, **k))
    fits = rabc.batch(LINE, lines("ab"), **options)
    assert [fit.problem.parameters.priors[-1].family for fit in fitted] == [dist.HalfCauchy]
    assert NOTE in fits.warnings[0] and NOTE in rabc.batch(LINE, lines("ab"), **options).warnings[0]


def test_a_prior_that_was_given_has_no_earlier_one():
    model = rabc.from_formula(LINE, FEW, prior_variance="LogNormal(0, 3)")
    assert with_earlier_priors(model) is model
