"""pyABC's ABC-SMC on the same summary η, written in NumPy for a balanced random intercept.

python abc_smc.py INPUT OUT
"""

import datetime
import logging
import sys
import tempfile
import time

import numpy as np
import pyabc


def main():
    given = dict(np.load(sys.argv[1]))
    x, y, theta, whitener = given["x"], given["y"], given["theta"], given["whitener"]
    levels, size = y.shape
    within, between = theta[-1] ** -0.5, (theta[-1] + size * theta[-2]) ** -0.5
    names = [f"p{index:02}" for index in range(len(theta))]

    def whiten(rows):
        return within * rows + (between - within) * rows.mean(1, keepdims=True)

    def equations(response):
        r = whiten(response - x @ theta[:-2])
        s = whiten(r.clip(-2.07, 2.07))
        location = np.tensordot(whiten(r.clip(-1.345, 1.345)), x, 2)
        return np.append(location, [(s.sum(1) ** 2).sum(), (s**2).sum()])

    observed = equations(y)

    def simulate(parameters):
        values = np.array([parameters[name] for name in names])
        effects, errors = np.random.normal(size=(levels, 1)), np.random.normal(size=y.shape)
        response = x @ values[:-2] + values[-2] ** 0.5 * effects + values[-1] ** 0.5 * errors
        return {"distance": np.linalg.norm(whitener @ (equations(response) - observed))}

    logging.disable(logging.WARNING)
    priors = [pyabc.RV("norm", 0, 10)] * (len(names) - 2) + [pyabc.RV("halfcauchy", 0, 7)] * 2
    sampler = pyabc.ABCSMC(
        simulate,
        pyabc.Distribution(**dict(zip(names, priors, strict=True))),
        lambda simulated, _: simulated["distance"],
        population_size=200,
        sampler=pyabc.MulticoreEvalParallelSampler(int(given["cores"])),
    )
    with tempfile.TemporaryDirectory() as folder:
        sampler.new(f"sqlite:///{folder}/history.db", {"distance": 0.0})
        started = time.perf_counter()
        # A ball of this radius has the variance of the Gaussian kernel.
        radius = float(np.sqrt(given["bandwidth"] * (len(names) + 2)))
        history = sampler.run(
            minimum_epsilon=radius, max_walltime=datetime.timedelta(seconds=float(given["seconds"]))
        )
        seconds = time.perf_counter() - started
        particles, weights = history.get_distribution()
        reached = history.get_all_populations()["epsilon"].iloc[-1] ** 2 / (len(names) + 2)
        # Systematic resampling keeps copies side by side, where the bulk ESS sees them.
        chosen = np.searchsorted(np.cumsum(weights), (np.arange(len(weights)) + 0.5) / len(weights))
        draws = particles[names].to_numpy()[chosen][None]
        np.savez(
            sys.argv[2],
            draws=draws,
            seconds=seconds,
            iterations=history.total_nr_simulations,
            bandwidth=reached,
        )


if __name__ == "__main__":
    main()
