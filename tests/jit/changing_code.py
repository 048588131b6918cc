"""Models that read something which can be changed, in each way that Python offers. Data are synthetic.

Each is a normal mean with a known sd of 1, so its posterior has a closed form. As a script, this prints the
results of one state of every case, as a new process finds them.
"""

import json
import sys
import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import robabc_jax as rabc
from robabc_jax.core.problem import Extensions

# 1,600 bytes, which JAX 0.12 keeps out of a program's text.
Y = 1 + stats.norm.ppf((np.arange(200) + 0.5) / 200)
# Every change below moves the mean of each row by this much.
SHIFTS = (0.0, 3.0)

number = 0.0
law = dist.Normal(0.0, 1.0)
array = np.zeros(len(Y))
config = SimpleNamespace(number=0.0, array=np.zeros(len(Y)), hidden=0.0)
frame = pd.DataFrame({"shift": np.zeros(len(Y))})


def helper():
    return 0.0


@jax.jit
def jitted_helper():
    return config.hidden


def loop_body(total, _):
    return total + config.hidden / 2, None


def _set(**values):
    globals().update(values)


def _literal(shift):
    """The same name and code, but for one number, as when a notebook's cell is edited."""
    namespace = {}
    exec(f"def read(): return {shift}", namespace)
    _set(helper=namespace["read"])


def _closure():
    held = None

    def change(shift):
        nonlocal held
        held = np.full(len(Y), shift)

    return lambda: held, change


# Kind: (what the model calls for its shift, what sets that).
KINDS = {
    "literal": (lambda: helper(), _literal),
    "global": (lambda: number, lambda shift: _set(number=shift)),
    "attribute": (lambda: config.number, lambda shift: setattr(config, "number", shift)),
    "helper": (lambda: helper(), lambda shift: _set(helper=lambda: shift)),
    "array": (lambda: array, lambda shift: _set(array=np.full(len(Y), shift))),
    "array in place": (lambda: config.array, lambda shift: config.array.fill(shift)),
    "frame": (lambda: frame["shift"].to_numpy(), lambda shift: _set(frame=frame.assign(shift=shift))),
    "closure": _closure(),
    "distribution": (lambda: law.loc, lambda shift: _set(law=dist.Normal(shift, 1.0))),
    "jitted helper": (lambda: jitted_helper(), lambda shift: setattr(config, "hidden", shift)),
    "loop": (
        lambda: jax.lax.scan(loop_body, 0.0, length=2)[0],
        lambda shift: setattr(config, "hidden", shift),
    ),
}


def functions(read):
    """Made once for each kind, so that their identity tells nothing."""

    def equation(theta, y, data):
        return (y - read() - theta["mu"])[:, None]

    def simulator(theta, noise, data):
        return theta["mu"] + read() + noise

    def model(y):
        mu = numpyro.sample("mu", dist.Normal(0, 100))
        mean = numpyro.deterministic("first", jnp.ravel(mu + read())[0])
        numpyro.sample("y", dist.Normal(mean + read() - jnp.ravel(read())[0], 1), obs=y)

    return equation, simulator, model


_SMOOTH = Extensions(continuous=True)  # It halves each program, by leaving out the test of that.
FUNCTIONS = {kind: functions(read) for kind, (read, _) in KINDS.items()}


def own_model(kind):
    return rabc.Model(*FUNCTIONS[kind][:2], {"mu": dist.Normal(0, 100)}, Y, extensions=_SMOOTH)


def numpyro_model(kind):
    return rabc.from_numpyro(rabc.RobustABC(FUNCTIONS[kind][2], guard=False, clip=np.inf), Y)


def masked_model(shift):
    def model(y):
        mu = numpyro.sample("mu", dist.Normal(0, 100))
        with numpyro.handlers.mask(mask=~jnp.isnan(y)):
            numpyro.sample("y", dist.Normal(mu, 1), obs=y)

    return rabc.from_numpyro(rabc.RobustABC(model, guard=False, clip=np.inf), np.append(Y - shift, np.nan))


def mean_of(model):
    return rabc.estimate(model, simulations=64).values["mu"]


if __name__ == "__main__":
    warnings.simplefilter("error", rabc.RobustABCWarning)
    shift, found = float(sys.argv[1]), {}
    for kind in sys.argv[3:]:
        KINDS[kind][1](shift)
        found[kind] = mean_of({"own": own_model, "numpyro": numpyro_model}[sys.argv[2]](kind))
    if sys.argv[2] == "numpyro":
        found["masked"] = mean_of(masked_model(shift))
    print(json.dumps(found))
