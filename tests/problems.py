"""Problems and reference solvers that several test modules use."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

# With lam = 1 the lasso on these has the solution and value below.
SMALL_X = np.array([[2.0, 1, 0], [0, 2, 0], [0, 0, 1]])
SMALL_Y = np.array([4.0, 3, 0.25])
SMALL_SOLUTION = np.array([1.0625, 1.375, 0])
SMALL_VALUE = 2.625


def least_squares(w, X, y):
    return 0.5 * jnp.sum((X @ w - y) ** 2)


def regression(seed, rows=30, columns=12):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    truth = rng.normal(size=columns) * (rng.random(columns) < 0.5)
    return X, X @ truth + 0.3 * rng.normal(size=rows)


def solve_least_squares(X, y, penalty=lambda w: 0, constraints=lambda w: []):
    """The minimiser and minimum according to CVXPY."""
    w = cp.Variable(X.shape[1])
    objective = cp.Minimize(0.5 * cp.sum_squares(X @ w - y) + penalty(w))
    problem = cp.Problem(objective, constraints(w))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-10)
    return w.value, problem.value
