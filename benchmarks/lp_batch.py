"""Many small dense LPs through `jit(vmap(linprog))`, against a loop over HiGHS.

python -m benchmarks.lp_batch
"""

import highspy
import jax
import numpy as np

import nonsmooth_jax as nsj
from benchmarks import common

TOL, TARGET = 1e-8, 5


def make_batch(count, rows, columns):
    """Minimise a Gaussian cost over a random polytope around the origin, with free variables."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(count, rows, columns))
    return rng.normal(size=(count, columns)), A, rng.uniform(1, 2, (count, rows))


def solve_with_highs(c, A, b):
    """One solver object for all, and no presolve, which is HiGHS at its fastest here."""
    count, rows, columns = A.shape
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", "off")
    starts = np.arange(rows, dtype=np.int32) * columns
    indices = np.tile(np.arange(columns, dtype=np.int32), rows)
    sizes = columns, rows, rows * columns, int(highspy.MatrixFormat.kRowwise)
    bounds = np.full(columns, -np.inf), np.full(columns, np.inf), np.full(rows, -np.inf)
    minimize, continuous = int(highspy.ObjSense.kMinimize), np.zeros(columns, np.int32)
    x, y = np.empty_like(c), np.empty_like(b)
    for k in range(count):
        matrix = starts, indices, A[k].ravel()
        solver.passModel(*sizes, minimize, 0.0, c[k], *bounds, b[k], *matrix, continuous)
        solver.run()
        solution = solver.getSolution()
        x[k], y[k] = solution.col_value, solution.row_dual
    return x, y


@jax.jit
@jax.vmap
def solve_with_linprog(c, A, b):
    return nsj.linprog(c, A, b, bounds=(None, None), tol=TOL)


def worst_error(c, A, b, x, y):
    """The largest relative primal residual, dual residual or gap in the batch."""
    x, y = np.asarray(x), np.minimum(y, 0)
    norm = np.linalg.norm
    primal = norm(np.maximum(np.einsum("kij,kj->ki", A, x) - b, 0), axis=1) / (1 + norm(b, axis=1))
    dual = norm(c - np.einsum("ki,kij->kj", y, A), axis=1) / (1 + norm(c, axis=1))
    values = np.sum(c * x, axis=1), np.sum(b * y, axis=1)
    gap = np.abs(values[0] - values[1]) / (1 + np.abs(values[0]) + np.abs(values[1]))
    return float(np.max([primal, dual, gap]))


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--count", type=int, default=1000)
    options = common.configure(parser)
    data = make_batch(options.count, 200, 20)

    first, result = common.timed(lambda: solve_with_linprog(*data))
    ours, theirs = [], []
    for _ in range(3):  # In turns, so that both meet the same noise.
        ours.append(common.timed(lambda: solve_with_linprog(*data))[0])
        seconds, reference = common.timed(lambda: solve_with_highs(*data))
        theirs.append(seconds)
    ours, theirs = float(np.median(ours)), float(np.median(theirs))
    error = worst_error(*data, result.x, result.dual)

    common.print_header("solver", "warm s", "first call s", "worst error")
    common.print_row("`jit(vmap(linprog))`", ours, first, error)
    common.print_row("HiGHS loop", theirs, "", worst_error(*data, *reference))
    solved = int(np.sum(np.asarray(result.success)))
    met = theirs / ours >= TARGET and solved == options.count and error <= TOL
    print(
        f"\n{solved} of {options.count} converged, in {np.mean(np.asarray(result.steps)):.1f} "
        f"steps on average. {theirs / ours:.1f} times faster than HiGHS (target {TARGET}: "
        f"{'met' if met else 'missed'}). Peak memory {common.peak_memory() / 1e9:.2f} GB."
    )


if __name__ == "__main__":
    main()
