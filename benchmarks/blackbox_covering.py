"""Lagrangian duals of set-covering instances, against the LP bound from HiGHS.

python -m benchmarks.blackbox_covering --data DIR [--only NAME ...]
"""

import numpy as np
from scipy.optimize import linprog

import nonsmooth_jax as nsj
from benchmarks import blackbox_problems, common

INSTANCES = ("scp41", "scpa1", "scpd1", "scpnre1", "scpnrg1", "scpnrh1", "rail507", "rail516")
ACCURACY, TARGET_CALLS = 1e-3, 2000


def cost(x, costs, A):
    return costs @ x


def shortfall(x, costs, A):
    return 1 - A @ x


def cheap_columns(prices, costs, A):
    return costs < prices @ A


def bounds_by_step(costs, A, method, calls):
    result = nsj.lagrangian_dual(
        cost,
        shortfall,
        cheap_columns,
        np.zeros(A.shape[0]),
        method,
        args=(costs, nsj.as_operator(A)),
        max_steps=calls,
        history=True,
    )
    return np.asarray(result.history["lower_bound"])[: result.steps]


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=INSTANCES, default=INSTANCES)
    parser.add_argument("--master", choices=["bundle", "level_bundle", "distance_over_gradients"])
    parser.add_argument("--calls", type=int, default=TARGET_CALLS)
    options = common.configure(parser, needs_data=True)
    method = options.master and getattr(nsj, options.master)
    columns = "LP bound", "calls to 0.1%", "calls at its stop", "relative error then"
    common.print_header("instance", "rows", "columns", *columns)
    for name in options.only:
        costs, A = blackbox_problems.read_set_covering(options.data / "scp" / f"{name}.txt.gz")
        exact = linprog(costs, -A, -np.ones(A.shape[0]), method="highs-ipm").fun
        errors = 1 - bounds_by_step(costs, A, method, options.calls) / exact
        reached = np.flatnonzero(errors <= ACCURACY)
        calls = int(reached[0]) + 1 if reached.size else "missed"
        common.print_row(name, *A.shape, f"{exact:.4f}", calls, len(errors), f"{errors[-1]:.0e}")


if __name__ == "__main__":
    main()
