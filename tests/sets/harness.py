"""Inputs and checks that the tests of sets and of functions share."""

import cvxpy as cp
import jax
import numpy as np


def points(shape, count=6):
    """Random points of several sizes, then points with ties and zeros, then 0."""
    rng = np.random.default_rng(0)
    yield from (size * rng.normal(size=shape) for size in np.geomspace(3, 0.1, count))
    if len(shape) == 2:
        left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for n in shape)
        right = left.T if shape[0] == shape[1] else right
        for values in ([3, 3, 3], [3, 3, 0], [2, 0.1, 0.1], [2, 0, 0], [-1, -1, 2]):
            yield left[:, :3] * values @ right[:3]
        yield 3 * np.eye(*shape)
    else:
        yield from (np.resize(v, shape) for v in ([5.0, 5, 0, 0, -3, -3], [2.0], [0, 0, 3.0, 4]))
    yield np.zeros(shape)


def solve(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value


def with_derivatives(fun):
    """Compile `fun(*args)` with its derivative along `direction` and its pullback of `weights`."""

    def run(args, direction, weights):
        value, push = jax.linearize(fun, *args)
        return value, push(*direction), jax.linear_transpose(push, *args)(weights)

    return jax.jit(run)


def check_derivatives(run, args, shape):
    """Forward and reverse mode are finite and adjoint, and match differences away from kinks.

    Returns whether the point was away from kinks.
    """
    rng = np.random.default_rng(1)
    direction = tuple(np.asarray(rng.normal(size=np.shape(a))) for a in args)
    weights = rng.normal(size=shape)
    args = tuple(map(np.asarray, args))
    value, forward, reverse = jax.device_get(run(args, direction, weights))
    assert np.isfinite(forward).all() and all(np.isfinite(r).all() for r in reverse)
    pulled = sum(np.vdot(r, d) for r, d in zip(reverse, direction, strict=True))
    np.testing.assert_allclose(pulled, np.vdot(weights, forward), atol=1e-8)

    def difference(h):
        moved = tuple(np.asarray(a + h * d) for a, d in zip(args, direction, strict=True))
        return (np.asarray(run(moved, direction, weights)[0]) - value) / h

    right, left = difference(1e-6), difference(-1e-6)
    smooth = np.allclose(right, left, atol=1e-3)
    if smooth:
        np.testing.assert_allclose(forward, (right + left) / 2, atol=1e-5)
    return smooth
