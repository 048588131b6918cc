"""No result is that of an earlier model or of earlier data, whatever changed and whichever cache is warm."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC

import robabc_jax as rabc
from robabc_jax.jit.fingerprints import fingerprint
from tests.jit import changing_code
from tests.jit.changing_code import FUNCTIONS, KINDS, SHIFTS, Y, mean_of, numpyro_model, own_model
from tests.support import assert_quantile, compilations

BUILDERS = {"own": own_model, "numpyro": numpyro_model}
# A NumPyro model takes seconds to compile, so the quick set has it for one kind.
QUICK = ("array in place",)
CASES = [
    pytest.param(builder, kind, marks=[pytest.mark.slow] * (builder == "numpyro" and kind not in QUICK))
    for builder in BUILDERS
    for kind in KINDS
]


def expected(shift):
    return pytest.approx(Y.mean() - shift, abs=1e-6)


@pytest.mark.parametrize(("builder", "kind"), CASES)
def test_a_change_within_a_process_is_followed(builder, kind, recwarn):
    for shift in (*SHIFTS, SHIFTS[0]):
        KINDS[kind][1](shift)
        assert mean_of(BUILDERS[builder](kind)) == expected(shift)
    assert not [each for each in recwarn if each.category is rabc.RobustABCWarning]


@pytest.mark.parametrize(("builder", "kind"), CASES)
def test_a_change_after_the_model_was_built_is_followed_or_else_named(builder, kind):
    KINDS[kind][1](SHIFTS[0])
    model = BUILDERS[builder](kind)
    KINDS[kind][1](SHIFTS[1])
    # The two versions of "helper" differ only in a number that they close over.
    copied = builder == "numpyro" and kind in ("global", "helper", "array", "closure")
    with pytest.warns(rabc.RobustABCWarning, match="keeps the values" if copied else "as it is now"):
        assert mean_of(model) == expected(SHIFTS[not copied])


@pytest.mark.parametrize(
    ("builder", "kinds"),
    [
        ("own", ("literal", "array", "closure")),
        ("numpyro", ()),
        pytest.param("own", KINDS, marks=pytest.mark.slow),
        pytest.param("numpyro", KINDS, marks=pytest.mark.slow),
    ],
)
def test_a_new_process_never_reads_another_models_program(builder, kinds, tmp_path):
    def run(shift, cache):
        command = [sys.executable, "-m", changing_code.__name__, str(shift), builder, *kinds]
        settings = os.environ | {"ROBABC_CACHE": str(cache)}
        del settings["JAX_COMPILATION_CACHE_DIR"]  # What JAX's own cache has, ours does not store.
        done = subprocess.run(
            command, cwd=Path(__file__).parents[2], env=settings, capture_output=True, text=True, timeout=900
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    for shift in SHIFTS:
        found = run(shift, tmp_path)
        assert found and found == dict.fromkeys(found, expected(shift))
        assert list(tmp_path.iterdir())
    if kinds is KINDS:
        assert found == run(SHIFTS[-1], "off")


@pytest.mark.parametrize("kind", KINDS)
def test_a_fingerprint_changes_with_each_kind_and_only_then(kind):
    read, change = KINDS[kind]
    change(SHIFTS[0])
    first, again = (fingerprint(lambda x: x + read(), 0.0) for _ in range(2))
    change(SHIFTS[1])
    assert first == again and not first.opaque
    assert fingerprint(lambda x: x + read(), 0.0).differs_from(first)


def test_the_same_code_compiles_nothing_again():
    for builder in BUILDERS.values():
        mean_of(builder("array in place"))
        with compilations() as compiled:
            mean_of(builder("array in place"))
        assert not compiled


def test_a_fingerprint_sees_a_tiny_change_a_rule_for_derivatives_and_a_callback():
    assert fingerprint(lambda x: x - 1e9, 0.0).differs_from(fingerprint(lambda x: x - (1e9 + 1), 0.0))

    def rounded(slope):
        rounding = jax.custom_jvp(lambda x: jnp.round(x))
        rounding.defjvp(lambda values, tangents: (rounding(*values), slope * tangents[0]))
        return fingerprint(rounding, 0.0)

    def called(function):
        return fingerprint(lambda x: jax.pure_callback(function, jax.typeof(x), x), 0.0)

    assert rounded(1.0) == rounded(1.0) != rounded(2.0)
    assert called(np.sin) == called(np.sin) != called(np.cos)


def test_a_program_does_not_go_on_reading_an_array_that_was_replaced_and_then_changed():
    read, change = KINDS["array in place"]
    change(SHIFTS[0])
    first, old = fingerprint(lambda x: x + read(), 0.0), changing_code.config.array
    changing_code.config.array = old.copy()
    second = fingerprint(lambda x: x + read(), 0.0)
    assert second != first and not second.differs_from(first)


def test_an_array_that_jax_has_converted_before_is_read_anew():
    read, change = KINDS["array in place"]
    change(SHIFTS[0])
    earlier = jax.jit(lambda x: x + read())  # It keeps a copy in single precision, as a run of NUTS would.
    earlier(0.0)
    change(SHIFTS[1])
    for builder in BUILDERS.values():
        assert mean_of(builder("array in place")) == expected(SHIFTS[1])


def assert_normal(draws, mean, sd):
    for level, z in ((0.16, -0.9945), (0.5, 0), (0.84, 0.9945)):
        assert_quantile(np.asarray(draws), mean + z * sd, level)


def posterior_of_the_mean(prior_sd, y=Y):
    precision = len(y) + prior_sd**-2
    return y.sum() / precision, precision**-0.5


settings = SimpleNamespace(sd=1.0, y=Y)


class OwnNormal(dist.Normal):
    def log_prob(self, value):
        return -((value / settings.sd) ** 2) / 2


def mean_model():
    mu = numpyro.sample("mu", dist.Normal(0, settings.sd))
    numpyro.deterministic("excess", settings.y.mean() - mu)
    numpyro.sample("y", dist.Normal(mu, 1), obs=settings.y)


def test_a_loop_over_priors_of_the_users_own_class():
    KINDS["attribute"][1](0.0)
    for settings.sd in (10.0, 0.2):
        model = rabc.Model(*FUNCTIONS["attribute"][:2], {"mu": OwnNormal(0, 1)}, Y - 0.6)
        assert_normal(rabc.sample(model, ess=2000).draws["mu"], *posterior_of_the_mean(settings.sd, Y - 0.6))


@pytest.mark.slow
def test_a_formula_follows_a_prior_of_the_users_own_class():
    model, medians = rabc.from_formula("y ~ 1", {"y": Y}, prior_fixed=OwnNormal(0, 1)), []
    for settings.sd in (10.0, 0.2):
        medians.append(np.median(rabc.sample(model).draws["Intercept"]))
    assert medians == pytest.approx([posterior_of_the_mean(sd)[0] for sd in (10.0, 0.2)], abs=0.015)


@pytest.mark.parametrize("method", ["screened", pytest.param("exact", marks=pytest.mark.slow)])
def test_a_kernel_and_its_mcmc_follow_the_prior_and_the_data_of_each_run(method):
    kernel = rabc.RobustABC(mean_model, method=method)
    mcmc = MCMC(kernel, num_warmup=200, num_samples=2000, progress_bar=False)
    for settings.sd, settings.y in ((10.0, Y), (0.2, Y - 0.5)):
        mcmc.run(jax.random.key(0))
        draws = mcmc.get_samples(group_by_chain=True)
        assert_normal(draws["mu"], *posterior_of_the_mean(settings.sd, settings.y))
        np.testing.assert_allclose(draws["excess"] + draws["mu"], settings.y.mean(), atol=1e-5)
    mcmc.post_warmup_state, settings.sd = mcmc.last_state, 10.0
    with pytest.raises(rabc.InputError, match="changed since the warm-up"):
        mcmc.run(jax.random.key(0))


@pytest.mark.slow
def test_a_reused_mcmc_follows_data_in_a_global_and_an_argument_that_is_changed_in_place():
    def model(offset):
        mu = numpyro.sample("mu", dist.Normal(0, 10))
        numpyro.deterministic("excess", jnp.mean(y - offset) - mu)
        numpyro.sample("y", dist.Normal(mu + offset, 1), obs=y)

    mcmc = MCMC(rabc.RobustABC(model), num_warmup=10, num_samples=2000, progress_bar=False)
    offset = np.zeros(len(Y))
    for y, offset[:] in ((Y, 0), (Y + 4, 0), (Y + 4, 1)):
        mcmc.run(jax.random.key(0), offset)
        draws = mcmc.get_samples(group_by_chain=True)
        assert_normal(draws["mu"], *posterior_of_the_mean(10.0, y - offset))
        np.testing.assert_allclose(draws["excess"] + draws["mu"], np.mean(y - offset), atol=1e-5)


def builder(shift):
    def build():
        KINDS["attribute"][1](shift)
        return own_model("attribute")

    return build


@pytest.mark.slow
def test_each_builder_of_a_batch_may_set_what_its_model_reads_and_a_folder_notices(tmp_path):
    fits = rabc.batch({"a": builder(SHIFTS[0]), "b": builder(SHIFTS[1])}, ess=400, out=tmp_path)
    assert [fits[label].estimate.values["mu"] for label in "ab"] == list(map(expected, SHIFTS))
    with pytest.raises(rabc.InputError, match=r"the estimating function .* of the fit 'b'"):
        rabc.batch({"a": builder(SHIFTS[0]), "b": builder(SHIFTS[1] + 0.01)}, ess=400, out=tmp_path)


def test_predictions_say_when_the_simulator_has_changed_since_the_fit():
    posterior = rabc.sample(builder(SHIFTS[0])(), ess=400)
    before = posterior.predict(draws=50)
    KINDS["attribute"][1](SHIFTS[1])
    with pytest.warns(rabc.RobustABCWarning, match="as it is now"):
        np.testing.assert_allclose(posterior.predict(draws=50), before + SHIFTS[1])
