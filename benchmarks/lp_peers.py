"""Solve one saved LP with a peer: `lp_peers.py PEER MODEL ANSWER TOL LIMIT`.

ortools bundles a HiGHS that clashes with highspy's, and MPAX may need another JAX. So this file
imports nothing of the project, and runs under any interpreter that has the peer and SciPy.
"""

import os
import signal
import sys
import time

import numpy as np
import scipy.sparse


def pdlp(A, c, row_lower, row_upper, lower, upper, tol, limit):
    from ortools.pdlp import solve_log_pb2, solvers_pb2
    from ortools.pdlp.python import pdlp

    program = pdlp.QuadraticProgram()
    program.objective_vector, program.constraint_matrix = c, scipy.sparse.csc_matrix(A)
    program.constraint_lower_bounds, program.constraint_upper_bounds = row_lower, row_upper
    program.variable_lower_bounds, program.variable_upper_bounds = lower, upper
    options = solvers_pb2.PrimalDualHybridGradientParams(num_threads=os.cpu_count())
    criteria = options.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute = criteria.eps_optimal_relative = tol
    options.termination_criteria.time_sec_limit = limit
    began = time.perf_counter()
    result = pdlp.primal_dual_hybrid_gradient(program, options)
    return {
        "seconds": time.perf_counter() - began,
        "solved": result.solve_log.termination_reason == solve_log_pb2.TERMINATION_REASON_OPTIMAL,
        "steps": result.solve_log.iteration_count,
        "x": result.primal_solution,
        "y": result.dual_solution,
    }


def highs(A, c, row_lower, row_upper, lower, upper, tol, limit):
    import highspy

    solver = highspy.Highs()
    options = {"output_flag": False, "solver": "ipm", "run_crossover": "off", "time_limit": limit}
    for name, value in (options | {"ipm_optimality_tolerance": tol}).items():
        solver.setOptionValue(name, value)
    solver.addVars(c.size, lower, upper)
    solver.changeColsCost(c.size, np.arange(c.size, dtype=np.int32), c)
    solver.addRows(A.shape[0], row_lower, row_upper, A.nnz, A.indptr[:-1], A.indices, A.data)
    began = time.perf_counter()
    solver.run()
    return {
        "seconds": time.perf_counter() - began,
        "solved": solver.getModelStatus() != highspy.HighsModelStatus.kTimeLimit,
        "steps": solver.getInfo().ipm_iteration_count,
        "x": solver.getSolution().col_value,
        "y": solver.getSolution().row_dual,
    }


def mpax(A, c, row_lower, row_upper, lower, upper, tol, limit):
    import jax

    jax.config.update("jax_enable_x64", True)
    import mpax
    from jax.experimental.sparse import BCOO

    equal = row_lower == row_upper
    kinds = equal, np.isfinite(row_lower) & ~equal, np.isfinite(row_upper) & ~equal
    rows = np.concatenate([np.flatnonzero(kind) for kind in kinds])
    signs = np.repeat([1.0, 1.0, -1.0], [kind.sum() for kind in kinds])
    signed = scipy.sparse.diags_array(signs) @ A[rows]
    sides = np.where(signs > 0, row_lower[rows], -row_upper[rows])
    parts = slice(equal.sum()), slice(equal.sum(), None)
    blocks = [b for part in parts for b in (BCOO.from_scipy_sparse(signed[part]), sides[part])]
    program = mpax.create_lp(c, *blocks, lower, upper)
    solver = mpax.r2HPDHG(eps_abs=tol, eps_rel=tol, optimality_norm=2, verbose=False)
    began = time.perf_counter()
    solve = jax.jit(lambda program: solver.optimize(program)).lower(program).compile()
    compilation = time.perf_counter() - began
    signal.alarm(int(limit))  # MPAX has no time limit of its own.
    began = time.perf_counter()
    result = jax.block_until_ready(solve(program))
    seconds = time.perf_counter() - began
    signal.alarm(0)
    return {
        "seconds": seconds,
        "first": seconds + compilation,
        "compilation": compilation,
        "solved": True,
        "steps": result.iteration_count,
        "x": result.primal_solution,
        "y": np.bincount(rows, signs * np.asarray(result.dual_solution), A.shape[0]),
    }


def main(peer, model, answer, tol, limit):
    saved = dict(np.load(model))
    packed = saved.pop("data"), saved.pop("indices"), saved.pop("indptr")
    A = scipy.sparse.csr_array(packed, shape=(saved["row_lower"].size, saved["c"].size))
    solve = {"pdlp": pdlp, "highs": highs, "mpax": mpax}[peer]
    np.savez(answer, **solve(A, **saved, tol=float(tol), limit=float(limit)))


if __name__ == "__main__":
    main(*sys.argv[1:])
