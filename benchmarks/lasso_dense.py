"""The dense lasso against scikit-learn, celer and skglm."""

import functools

import numpy as np

import nonsmooth_jax as nsj
from benchmarks import common, lasso_race
from benchmarks.lasso_data import GENES, dense_problem, lasso_gap
from benchmarks.lasso_peers import lasso_peers


def race_lassos(options, load):
    """Race at 0.1 and 0.01 of the largest penalty, on each problem that `load` returns."""
    race = lasso_race.Race(options, ("scikit-learn", "celer", "skglm"), "nonzeros", "first call, s")
    for name in options.only:
        X, y = load(options.data, name)
        for share in (0.1, 0.01):
            lam = share * np.abs(X.T @ y).max()

            def ours(factor, X=X, y=y, lam=lam):
                return nsj.lasso(X, y, lam, tol=1e-4 * factor).x

            first = common.timed(functools.partial(ours, 1.0))[0] if share == 0.1 else ""
            race.run(
                f"{name}, {share}",
                ours,
                lasso_peers(X, y, lam),
                functools.partial(lasso_gap, X, y, lam),
                lambda w, first=first: (np.count_nonzero(w), first),
            )
    race.summarise()


if __name__ == "__main__":
    made = lasso_race.parser(__doc__, (*GENES, "synthetic"))
    race_lassos(common.configure(made, needs_data=True), dense_problem)
