"""A path of 100 penalties, down to 0.01 of the largest, against scikit-learn and celer."""

import numpy as np

import nonsmooth_jax as nsj
from benchmarks import common, lasso_race
from benchmarks.lasso_data import GENES, dense_problem, lasso_gap
from benchmarks.lasso_peers import path_peers


def race_one(race, name, X, y):
    """Every penalty must reach the gap."""
    lams = np.abs(X.T @ y).max() * np.geomspace(1, 0.01, 100)
    race.run(
        f"{name}, path",
        lambda factor: nsj.lasso_path(X, y, lams, tol=1e-6 * factor).x,
        path_peers(X, y, lams),
        lambda path: lasso_gap(X, y, lams, path).max(),
    )


if __name__ == "__main__":
    options = common.configure(lasso_race.parser(__doc__, (*GENES, "synthetic")), needs_data=True)
    race = lasso_race.Race(options, ("scikit-learn", "celer"))
    for name in options.only:
        race_one(race, name, *dense_problem(options.data, name))
    race.summarise()
