"""Resource allocation among many plants, against Clarabel and HiGHS on the whole problem.

python -m benchmarks.decomposition
"""

import multiprocessing

import clarabel
import highspy
import jax
import numpy as np
import scipy.sparse as sp
from jax.extend.backend import get_backend

from benchmarks import common
from nonsmooth_jax import decomposition as dc

TOL, MACHINES = 1e-4, 10


def make_plants(count, curved, products, resources):
    """Each plant chooses its output, within its machines' hours, and draws on shared resources."""
    rng = np.random.default_rng(0)
    size = rng.lognormal(0, 0.5, (count, 1))
    plants = {
        "q": -rng.uniform(0.5, 1.5, (count, products)),
        "A_ub": rng.uniform(0, 1, (count, MACHINES, products)),
        "b_ub": size * rng.uniform(0.15, 0.3, (count, MACHINES)) * products,
        "bounds": (0.0, size * rng.uniform(0.5, 1.5, (count, products))),
        "usage": rng.uniform(0, 1, (count, resources, products)),
    }
    if curved:
        root = rng.normal(size=(count, products, products))
        plants["P"] = root @ root.swapaxes(1, 2) / (products * size[:, :, None])
    return plants, count * products * rng.uniform(0.08, 0.12, resources)


def block_diagonal(blocks):
    count, rows, columns = blocks.shape
    layout = blocks, np.arange(count), np.arange(count + 1)
    return sp.bsr_array(layout, shape=(count * rows, count * columns))


def assemble(plants, capacity):
    """The whole problem: the Hessian's upper triangle, the cost, rows, sides and upper bounds."""
    q = plants["q"].ravel()
    P = block_diagonal(plants["P"]) if "P" in plants else sp.csc_array((len(q), len(q)))
    shared = sp.csr_array(np.hstack(plants["usage"]))
    A = sp.vstack([block_diagonal(plants["A_ub"]), shared], format="csc")
    b = np.append(plants["b_ub"], capacity)
    return sp.triu(P, format="csc"), q, A, b, plants["bounds"][1].ravel()


def solve_with_clarabel(P, q, A, b, upper, *, tol, limit):
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, limit
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    # It reaches this accuracy without refinement, and sooner.
    settings.iterative_refinement_enable = False
    identity = sp.eye_array(len(q), format="csc")
    A, b = sp.vstack([A, identity, -identity], format="csc"), np.concatenate([b, upper, 0 * q])
    cones = [clarabel.NonnegativeConeT(len(b))]
    return np.array(clarabel.DefaultSolver(P, q, A, b, cones, settings).solve().x)


def solve_with_highs(P, q, A, b, upper, *, tol, limit):
    """An LP goes to its interior-point method without crossover, and a QP to its active sets."""
    solver = highspy.Highs()
    options = {"output_flag": False, "time_limit": limit, "presolve": "off"}
    if not P.nnz:
        options |= {"solver": "ipm", "run_crossover": "off", "ipm_optimality_tolerance": tol}
    for name, value in options.items():
        solver.setOptionValue(name, value)
    sizes = len(q), len(b), A.nnz, int(highspy.MatrixFormat.kColwise)
    vectors = q, 0 * q, upper, np.full(len(b), -np.inf), b
    matrix, continuous = (A.indptr[:-1], A.indices, A.data), np.zeros(len(q), np.int32)
    solver.passModel(*sizes, int(highspy.ObjSense.kMinimize), 0.0, *vectors, *matrix, continuous)
    if P.nnz:
        lower, triangular = P.T.tocsc(), int(highspy.HessianFormat.kTriangular)
        solver.passHessian(len(q), P.nnz, triangular, lower.indptr[:-1], lower.indices, lower.data)
    solver.run()
    return np.array(solver.getSolution().col_value)


def error(whole, x, lower_bound):
    """The larger of the relative violation and the relative distance from our lower bound."""
    P, q, A, b, upper = whole
    x = np.ravel(x)
    value = q @ x + x @ (P @ x) - x @ (P.diagonal() * x) / 2
    violation = max(np.max((A @ x - b) / (1 + b)), np.max(-x), np.max(x - upper))
    return max(violation, abs(value - lower_bound) / (1 + abs(value)))


def time_peer(peer, whole, lower_bound, limit):
    """Seconds at the loosest tolerance that is as accurate as we must be, or `inf`."""
    for tol in TOL * np.array([1, 0.1, 0.01]):

        def call(tol=tol):
            return peer(*whole, tol=tol, limit=limit)

        seconds, x = common.timed(call)
        if seconds >= limit:
            break
        # Our bound may itself be TOL below the optimum.
        if error(whole, x, lower_bound) <= 2 * TOL:
            return seconds if seconds > 2 else common.median_time(call, repeats=3)
    return np.inf


def time_apart(peer, whole, lower_bound, limit):
    """`time_peer` in a process that can be stopped, since HiGHS overruns its limit on a QP."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(block_diagonal, [np.ones((1, 1, 1))])  # Its imports are not charged to the peer.
        try:
            return pool.apply_async(time_peer, (peer, whole, lower_bound, limit)).get(limit + 1)
        except multiprocessing.TimeoutError:
            return np.inf


def largest_program():
    """The bytes of arguments, results and working arrays of the largest compiled program."""
    usages = (program.get_compiled_memory_stats() for program in get_backend().live_executables())
    return max(
        usage.argument_size_in_bytes + usage.output_size_in_bytes + usage.temp_size_in_bytes
        for usage in usages
    )


def compare(kind, count, options):
    plants, capacity = make_plants(count, kind == "QP", options.products, options.resources)

    def call():
        return dc.solve(dc.Problem(dc.Quadratic(**plants), capacity), tol=TOL)

    jax.clear_caches()
    first, result = common.timed(call)
    warm = common.median_time(call, repeats=5, budget=3)
    whole, bound, rounds = assemble(plants, capacity), float(result.lower_bound), int(result.steps)
    solved = result.success and error(whole, result.x[0], bound) <= TOL
    times = [time_peer(solve_with_clarabel, whole, bound, options.limit)]
    times.append(
        (time_apart if kind == "QP" else time_peer)(solve_with_highs, whole, bound, options.limit)
    )
    common.print_row(
        kind,
        f"{count:,}",
        rounds,
        1e3 * warm / rounds,
        largest_program() / 1e6,
        first,
        warm if solved else "failed",
        *(seconds if seconds < np.inf else f"over {options.limit:g}" for seconds in times),
        min(*times, options.limit) / warm,
    )


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=[100, 1000, 10_000])
    parser.add_argument("--kinds", choices=["LP", "QP"], nargs="+", default=["LP", "QP"])
    parser.add_argument("--products", type=int, default=10, help="variables of each plant")
    parser.add_argument("--resources", type=int, default=5)
    parser.add_argument("--limit", type=float, default=12.0, help="seconds for each peer")
    options = common.configure(parser)
    ours = ("rounds", "ms a round", "MB", "first call s", "warm s")
    common.print_header("kind", "subsystems", *ours, "Clarabel s", "HiGHS s", "speed-up")
    for kind in options.kinds:
        for count in options.counts:
            compare(kind, count, options)
    print(f"\nPeak memory, with the peers': {common.peak_memory() / 1e9:.2f} GB.")


if __name__ == "__main__":
    main()
