"""The regression adjustment: its speed on a Poisson model, its error, and calibration."""

import argparse
import warnings

import numpy as np

import robabc_jax as rabc

GAUSSIAN = {
    "stackloss": "stack_loss ~ air_flow + water_temp + acid_conc",
    "ergoStool": "effort ~ Type + (1 | Subject)",
    "synthetic_24x6": "y ~ trt * sex + (1 | id)",
}


def poisson_data(generator, rows=100, size=5):
    """Synthetic counts, and the coefficients behind them."""
    truth = np.linspace(1.5, -0.3, size) * np.append(1, np.full(size - 1, 0.4))
    columns = generator.normal(size=(rows, size - 1))
    data = {f"x{j}": column for j, column in enumerate(columns.T)}
    formula = "y ~ " + " + ".join(data)
    return formula, data | {"y": generator.poisson(np.exp(truth[0] + columns @ truth[1:]))}, truth


def line_data(generator, rows, bad):
    """A synthetic line with ``bad`` leverage points, and its coefficients and variance."""
    x = generator.normal(size=rows)
    y = generator.normal(1 + 2 * x, 0.5)
    x[:bad], y[:bad] = generator.normal((8, -10), 0.5, (bad, 2)).T
    return "y ~ x", {"x": x, "y": y}, (1, 2, 0.25)


def speed(quick):
    formula, data, _ = poisson_data(np.random.default_rng(0), size=2 if quick else 5)
    model, ess = rabc.from_formula(formula, data, family="poisson"), 100 if quick else 1000
    print(f"| method | bandwidth | iterations | smallest ESS | seconds to ESS {ess:,} | compiling |")
    print("|---|---|---|---|---|---|")
    seconds = {}
    for method in ("adjusted", "mcmc"):
        rate = 0.01 if quick and method == "mcmc" else None
        # One chain that sticks in a tail can double a run, so this is the median of some seeds.
        runs = [
            rabc.sample(model, method=method, ess=ess, acceptance=rate, seed=seed, progress=False)
            for seed in range(1 if quick else 5)
        ]
        found = sorted(runs, key=lambda each: each.seconds["sampling"])[len(runs) // 2]
        seconds[method] = found.seconds["sampling"]
        print(
            f"| {method} | {found.bandwidth:.2f} | {found.iterations:,} | {found.summary()['ess'].min():.0f} "
            f"| {seconds[method]:.2f} | {runs[0].seconds['compile']:.1f} |"
        )
    print(f"\nAdjusted is {seconds['mcmc'] / seconds['adjusted']:.0f} times sooner.")


def error(quick):
    print(
        "| data | bandwidth | interval width / exact | largest shift of a median, in sd |\n|---|---|---|---|"
    )
    for name, formula in list(GAUSSIAN.items())[: 1 if quick else None]:
        model = rabc.from_formula(formula, rabc.dataset(name))
        exact = rabc.sample(model, method="exact", progress=False).summary()
        found = rabc.sample(model, method="adjusted", ess=100 if quick else 1500, progress=False)
        table = found.summary()
        ratio = (table["q97.5"] - table["q2.5"]) / (exact["q97.5"] - exact["q2.5"])
        shift = ((table["median"] - exact["median"]) / exact["sd"]).abs().max()
        print(f"| {name} | {found.bandwidth:.2f} | {ratio.min():.2f} to {ratio.max():.2f} | {shift:.2f} |")


def coverage(quick, repeats):
    cases = {
        "MM, 20 rows": (lambda g: line_data(g, 20, 0), {"estimator": "mm"}),
        "MM, 60 rows": (lambda g: line_data(g, 60, 0), {"estimator": "mm"}),
        "MM, 60 rows, 18 bad": (lambda g: line_data(g, 60, 18), {"estimator": "mm"}),
        "S, 60 rows": (lambda g: line_data(g, 60, 0), {"estimator": "s"}),
        "Poisson, 59 rows": (lambda g: poisson_data(g, 59, 2), {"family": "poisson", "chains": 2}),
    }
    print("| model | data sets | 95 % intervals cover | 50 % cover | warned |\n|---|---|---|---|---|")
    for name, (make, options) in list(cases.items())[: 1 if quick else None]:
        generator, ranks, warned = np.random.default_rng(0), [], 0
        for seed in range(repeats):
            formula, data, truth = make(generator)
            found = rabc.fit(formula, data, ess=200, seed=seed, progress=False, **options)
            ranks.append(
                [np.mean(draws < true) for draws, true in zip(found.draws.values(), truth, strict=True)]
            )
            warned += bool(found.warnings)
        inside = [(np.abs(np.array(ranks) - 0.5) < half).mean(0) for half in (0.475, 0.25)]
        wide, narrow = (", ".join(f"{share:.2f}" for share in shares) for shares in inside)
        print(f"| {name} | {repeats} | {wide} | {narrow} | {warned} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small cases, to check that it runs")
    parser.add_argument("--table", choices=("speed", "error", "coverage"), default="speed")
    parser.add_argument("--repeats", type=int, default=150, help="data sets for each row of coverage")
    args = parser.parse_args()
    warnings.simplefilter("ignore", rabc.RobustABCWarning)
    if args.table == "coverage":
        coverage(args.quick, 3 if args.quick else args.repeats)
    else:
        {"speed": speed, "error": error}[args.table](args.quick)


if __name__ == "__main__":
    main()
