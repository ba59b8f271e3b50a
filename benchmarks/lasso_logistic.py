"""l1-penalised logistic regression on raw counts against liblinear and skglm."""

import functools

import numpy as np

import nonsmooth_jax as nsj
from benchmarks import common, lasso_race
from benchmarks.lasso_data import TEXTS, logistic_gap, text_problem
from benchmarks.lasso_peers import logistic_peers


def race_one(race, name, X, y):
    """Train on four rows in five, and score on the rest."""
    held_out = np.arange(len(y)) % 5 == 0
    X, y, X_test, y_test = X[~held_out], y[~held_out], X[held_out], y[held_out]

    def ours(lam, factor):
        return nsj.sparse_logistic(X, y, lam, tol=1e-4 * factor).x

    def describe(w):
        return np.count_nonzero(w), f"{np.mean((X_test @ np.asarray(w) > 0) == (y_test > 0)):.1%}"

    for share in (0.01, 0.001):
        lam = share * np.abs(X.T @ y).max() / 2
        gap = functools.partial(logistic_gap, X, y, lam)
        peers = logistic_peers(X, y, lam)
        race.run(f"{name}, logistic, {share}", functools.partial(ours, lam), peers, gap, describe)


if __name__ == "__main__":
    options = common.configure(lasso_race.parser(__doc__, TEXTS), needs_data=True)
    race = lasso_race.Race(options, ("liblinear", "skglm"), "nonzeros", "held-out accuracy")
    for name in options.only:
        race_one(race, name, *text_problem(options.data, name, normalise=False))
    race.summarise()
