"""Large LPs to 1e-4: `solve_lp` beside PDLP, HiGHS and MPAX, each in a process of its own."""

import concurrent.futures
import multiprocessing
import signal
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

import nonsmooth_jax as nsj
from benchmarks import common, lp_peers

TOL = 1e-4
METHODS = ("auto", "pdhg")
PEERS = ("pdlp", "highs", "mpax")
COMPILATION_ALLOWANCE = 20  # Seconds beyond the limit, for the first call.
VECTORS = ("c", "row_lower", "row_upper", "lower", "upper")


def arguments():
    made = common.parser(__doc__)
    made.add_argument("--only", nargs="+", metavar="NAME", help="models to run (default: all)")
    made.add_argument("--solvers", nargs="+", choices=METHODS + PEERS, default=METHODS + PEERS)
    made.add_argument("--limit", type=float, default=60, help="seconds that each solve may take")
    for peer in ("pdlp", "mpax"):
        made.add_argument(f"--{peer}-python", default=sys.executable, help="its interpreter")
    return common.configure(made, needs_data=True)


def pdlp_error(lp, x, y):
    """The largest of PDLP's three relative errors, computed apart from every solver."""
    A = lp.A.to_scipy()
    c, row_lower, row_upper, lower, upper = (np.asarray(getattr(lp, name)) for name in VECTORS)
    x = np.clip(x, lower, upper)
    multipliers = np.concatenate([y, c - y @ A])
    bounds = np.where(multipliers > 0, np.r_[row_lower, lower], np.r_[row_upper, upper])
    absent = np.isinf(bounds)
    primal, dual = c @ x, multipliers[~absent] @ bounds[~absent]
    sides = np.abs(np.nan_to_num([row_lower, row_upper], posinf=0, neginf=0)).max(axis=0)
    return max(
        np.linalg.norm(A @ x - np.clip(A @ x, row_lower, row_upper)) / (1 + np.linalg.norm(sides)),
        np.linalg.norm(multipliers[absent]) / (1 + np.linalg.norm(c)),
        abs(primal - dual) / (1 + abs(primal) + abs(dual)),
    )


def read(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # That integer columns are relaxed.
        return nsj.read_mps(path).as_minimization()


def covered(spans):
    """The length of a union of intervals. Traces of inner functions lie within the outer one's."""
    total, reached = 0.0, 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(end, reached)
    return total


def run_ours(path, method):
    limit, lp = arguments().limit, read(path)

    def solve(seconds):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nsj.ConvergenceWarning)
            return nsj.solve_lp(lp, method=method, tol=TOL, time_limit=seconds)

    spans = []
    jax.monitoring.register_event_time_span_listener(
        lambda event, *span, **_: spans.append(span) if "/compile/" in event else None
    )
    first, result = common.timed(lambda: solve(limit + COMPILATION_ALLOWANCE))
    compilation, seconds = covered(spans), limit
    if result.success and first - compilation < 1.1 * limit:
        seconds = common.median_time(lambda: solve(limit), repeats=3, budget=2)
    return {
        "solved": seconds < limit,
        "seconds": seconds,
        "first": first,
        "compilation": compilation,
        "memory": common.peak_memory() / 1e9,
        "steps": int(result.steps),
        "x": np.asarray(result.x),
        "y": np.asarray(result.dual),
    }


def in_a_new_process(function, *args):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as fresh:
        return fresh.submit(function, *args).result()


def run_peer(peer, lp, options):
    A = lp.A.to_scipy()
    with tempfile.TemporaryDirectory() as folder:
        model, answer = Path(folder, "model.npz"), Path(folder, "answer.npz")
        vectors = {name: getattr(lp, name) for name in VECTORS}
        np.savez(model, data=A.data, indices=A.indices, indptr=A.indptr, **vectors)
        python = getattr(options, f"{peer}_python", sys.executable)
        command = [python, lp_peers.__file__, peer, model, answer, str(TOL), str(options.limit)]
        ended = subprocess.run(command, capture_output=True, text=True, check=False)
        if ended.returncode == -signal.SIGALRM:
            return {"solved": False}
        if ended.returncode:
            sys.exit(f"{peer} failed. Install it, or leave it out of --solvers.\n{ended.stderr}")
        return {name: array[()] for name, array in np.load(answer).items()}


def run(solver, path, lp, options):
    if solver in PEERS:
        return run_peer(solver, lp, options)
    return in_a_new_process(run_ours, path, solver)


def main():
    options = arguments()
    paths = {p.name.split(".")[0]: p for p in sorted((options.data / "lp-large").glob("*.mps*"))}
    times = {solver: [] for solver in options.solvers}
    extras = {"first": "first call s", "compilation": "compilation s", "memory": "peak GB"}
    common.print_header("model", "solver", "warm s", "steps", "error", *extras.values())
    for name in options.only or paths:
        lp = read(paths[name])
        for solver in options.solvers:
            row = run(solver, paths[name], lp, options)
            times[solver].append(float(row["seconds"]) if row["solved"] else options.limit)
            shown = times[solver][-1] if row["solved"] else f"over {options.limit:g}"
            error = f"{pdlp_error(lp, row['x'], row['y']):.1e}" if "x" in row else ""
            extra = (row.get(key, "") for key in extras)
            common.print_row(name, solver, shown, row.get("steps", ""), error, *extra)
    print("\nGeometric means, with a run that reached the limit counted at the limit:")
    for solver, seconds in times.items():
        late = seconds.count(options.limit)
        print(f"{solver}: {statistics.geometric_mean(seconds):.3g} s ({late} at the limit)")


if __name__ == "__main__":
    main()
