"""What choosing covariates does to accuracy and to intervals, and how long a search takes.

Each seed makes areas with many covariates, of which five matter. It exits with 1 if the horseshoe
is less accurate than the full model or AIC's search, is over 3% behind BIC's, or covers under 93%.
"""

import argparse
import sys
import time

import numpy as np
import pandas as pd

import smallarea as sa

SLOPES = np.array([1, -0.8, 0.6, -0.5, 0.4])


def population(seed, areas, width, signal=1.0, correlation=0.0):
    """Neighbouring covariates have that correlation. Effects have an sd of 0.5."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(areas, width))
    for j in range(1, width):
        x[:, j] = correlation * x[:, j - 1] + np.sqrt(1 - correlation**2) * x[:, j]
    real = rng.choice(width, len(SLOPES), replace=False)
    truth = 10 + signal * x[:, real] @ SLOPES + rng.normal(0, 0.5, areas)
    se = rng.uniform(0.5, 1.5, areas)
    table = pd.DataFrame(x).add_prefix("x")
    table = table.assign(id=np.arange(areas), se=se, y=rng.normal(truth, se))
    return table, truth, real


def model_of(table, columns, priors=None):
    formula = "y ~ " + " + ".join(f"x{j}" for j in columns)
    return sa.AreaModel(formula, table, area="id", se="se", priors=priors)


def scores(seed, options):
    table, truth, real = population(seed, 200, 100, options.signal, options.correlation)
    full = model_of(table, range(100))
    models = {
        "the five true covariates": model_of(table, real),
        "all 100": full,
        "AIC's search": full.stepwise("aic").model,
        "BIC's search": full.stepwise("bic").model,
        "horseshoe": model_of(table, range(100), sa.Priors(coefficients=sa.Horseshoe())),
    }
    for name, model in models.items():
        start = time.process_time()
        fit = model.fit(seed=seed, chains=options.chains, draws=options.draws, threads=1)
        seconds, summary = time.process_time() - start, fit.estimates.summary(level=0.95)
        yield {
            "model": name,
            "mse": np.mean((summary["estimate"] - truth) ** 2),
            "coverage": np.mean((summary["lower"] <= truth) & (truth <= summary["upper"])),
            "width": np.mean(summary["upper"] - summary["lower"]),
            "cpu_seconds": seconds,
        }


def time_search(areas):
    model = model_of(population(0, areas, 60)[0], range(60))
    model.stepwise(keep=[f"x{j}" for j in range(59)])  # loads the libraries
    start = time.process_time()
    model.fit(seed=0, threads=1)
    middle = time.process_time()
    steps = len(model.stepwise("bic").steps) - 1
    fit, search = middle - start, time.process_time() - middle
    print(
        f"60 covariates, {areas:,} areas: {steps} steps take {search:.2f} CPU seconds, "
        f"or {search / fit:.2f} Bayesian fits of {fit:.2f}."
    )
    return search <= 20 * fit


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--signal", type=float, default=1, help="multiplies the five slopes")
    parser.add_argument("--correlation", type=float, default=0)
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--untimed", action="store_true", help="leaves out the search's timing")
    options = parser.parse_args()
    rows = [row for seed in range(options.seeds) for row in scores(seed, options)]
    table = pd.DataFrame(rows).groupby("model", sort=False).mean()
    rmse = np.sqrt(table.pop("mse"))
    print(table.assign(rmse=rmse).round(3).to_string())
    is_quick = options.untimed or all([time_search(200), time_search(3143)])
    limit = min(rmse["all 100"], rmse["AIC's search"], 1.03 * rmse["BIC's search"])
    return is_quick and rmse["horseshoe"] < limit and table.loc["horseshoe", "coverage"] >= 0.93


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
