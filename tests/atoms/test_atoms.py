import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nonsmooth_jax import atoms

ROWS = np.array([[1.0, 0, 0, 0], [-3, 0, 0, 0], [0, 2, 1, 0], [1, 1, 1, -1]])


def summed(atom, *parameters):
    return lambda x: jnp.sum(atom(x, *parameters))


def on_matrix(function):
    return lambda x: function(x.reshape(2, 2))


def top_eigenvalue(A):
    return np.linalg.eigvalsh((A + A.T) / 2)[-1]


# Each atom as a function of a 4-vector, beside its definition in NumPy.
CASES = {
    "abs": (summed(atoms.abs), lambda x: np.abs(x).sum()),
    "relu": (summed(atoms.relu), lambda x: np.maximum(x, 0).sum()),
    "hinge": (summed(atoms.hinge), lambda x: np.maximum(1 - x, 0).sum()),
    "maximum": (
        lambda x: atoms.maximum(x[:2], x[2:]).sum(),
        lambda x: x.reshape(2, 2).max(0).sum(),
    ),
    "minimum": (
        lambda x: -atoms.minimum(x[:2], x[2:]).sum(),
        lambda x: -x.reshape(2, 2).min(0).sum(),
    ),
    "pinball": (summed(atoms.pinball, 0.25), lambda x: np.maximum(x / 4, -0.75 * x).sum()),
    "huber": (summed(atoms.huber), lambda x: np.where(abs(x) < 1, x**2 / 2, abs(x) - 0.5).sum()),
    "epsilon": (summed(atoms.epsilon_insensitive, 1), lambda x: np.maximum(abs(x) - 1, 0).sum()),
    "logistic": (summed(atoms.logistic_loss), lambda x: np.log1p(np.exp(-x)).sum()),
    "max": (atoms.max, np.max),
    "sum_largest": (summed(atoms.sum_largest, 2), lambda x: np.sort(x)[-2:].sum()),
    "max_affine": (lambda x: atoms.max_affine(x, ROWS.tolist()), lambda x: (ROWS @ x).max()),
    "l1": (atoms.l1_norm, lambda x: np.linalg.norm(x, 1)),
    "l2": (atoms.l2_norm, np.linalg.norm),
    "linf": (atoms.linf_norm, lambda x: np.linalg.norm(x, np.inf)),
    "l1.5": (summed(atoms.lp_norm, 1.5), lambda x: np.linalg.norm(x, 1.5)),
    "l7": (summed(atoms.lp_norm, 7), lambda x: np.linalg.norm(x, 7)),
    "eigenvalue": (on_matrix(atoms.max_eigenvalue), on_matrix(top_eigenvalue)),
    "spectral": (on_matrix(atoms.spectral_norm), on_matrix(lambda A: np.linalg.norm(A, 2))),
    "nuclear": (on_matrix(atoms.nuclear_norm), on_matrix(lambda A: np.linalg.norm(A, "nuc"))),
}


@functools.cache
def derivatives(name):
    """Value, both gradients and the Hessian, on a batch of two points."""
    f = CASES[name][0]
    return jax.jit(jax.vmap(lambda x: (f(x), jax.grad(f)(x), jax.jacfwd(f)(x), jax.hessian(f)(x))))


@pytest.mark.parametrize("name", CASES)
@given(st.lists(st.integers(-1, 1), min_size=4, max_size=4))
def test_least_norm_subgradient_at_kinks(name, entries):
    x, reference = np.array(entries, float), CASES[name][1]
    value, gradient, forward, hessian = (
        np.asarray(a)[0] for a in derivatives(name)(np.stack([x, x + 1]))
    )
    assert_allclose(value, reference(x), atol=1e-14)
    assert_allclose(forward, gradient, atol=1e-14)
    assert np.isfinite(hessian).all()
    for step in np.random.default_rng(0).normal(size=(20, 4)):
        assert reference(x + step / 10) >= value + gradient @ step / 10 - 1e-12
    # Only the least-norm subgradient g has f'(x; -g) = -|g|².
    slope = (reference(x - 1e-9 * gradient) - reference(x)) / 1e-9
    assert_allclose(slope, -gradient @ gradient, atol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_hessian_matches_differences_where_smooth(name):
    x, step = np.random.default_rng(1).normal(size=(2, 4))
    _, gradients, _, hessians = derivatives(name)(np.array([x, x + 1e-7 * step]))
    gradients, hessians = np.asarray(gradients), np.asarray(hessians)
    assert_allclose(hessians[0] @ step, (gradients[1] - gradients[0]) / 1e-7, atol=1e-5)


@pytest.mark.parametrize("atom", [atoms.nuclear_norm, atoms.spectral_norm])
def test_hessian_of_a_tall_matrix(atom):
    A, step = np.random.default_rng(2).normal(size=(2, 3, 2))
    slope = jax.jit(lambda A: jax.jvp(jax.grad(atom), (A,), (step,)))
    for point in (A, np.eye(3, 2) * [1, 1 if atom is atoms.nuclear_norm else 0.5]):
        difference = (slope(point + 1e-7 * step)[0] - slope(point)[0]) / 1e-7
        assert_allclose(slope(point)[1], difference, atol=1e-5)


def test_canonical_elements():
    assert jax.grad(atoms.l1_norm)(np.array([0, -0.0, -2])).tolist() == [0, 0, -1]
    assert jax.grad(atoms.max)(np.array([2.0, 2, 1])).tolist() == [0.5, 0.5, 0]
    assert jax.grad(lambda x: atoms.l2_norm(x) ** 2)(np.zeros(2)).tolist() == [0, 0]
    assert jax.grad(atoms.maximum, (0, 1))(1.0, 1.0) == (0.5, 0.5)
    assert jax.grad(atoms.maximum)(1.0, 1.0) == 0
    assert jax.grad(atoms.minimum, 1)(1.0, 1.0) == 0


@pytest.mark.parametrize("name", ["l2", "l7", "linf", "eigenvalue", "spectral", "nuclear"])
def test_float32_range(name):
    atom, reference = CASES[name]
    x, scales = np.array([3.0, 4, 0, 1]), np.array([1, 1e25, 1e-25, 4e37])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(atom)))(np.outer(scales, x).astype("f"))
    assert values.dtype == gradients.dtype == np.float32
    assert_allclose(values, scales * reference(x), rtol=1e-5)
    assert_allclose(gradients, np.tile(gradients[0], (4, 1)), atol=1e-5)


def test_losses_do_not_overflow():
    x = np.array([-1e30, 1e30], np.float32)
    assert_allclose(atoms.huber(x), [1e30, 1e30], rtol=1e-6)
    assert_allclose(atoms.logistic_loss(x), [1e30, 0], rtol=1e-6)
    assert jax.grad(summed(atoms.logistic_loss))(x).tolist() == [-1, 0]


def test_max_affine_agrees_with_a_quadratic_program():
    gradients = jax.jit(jax.grad(atoms.max_affine, (0, 2)))
    for seed in range(8):
        A = np.random.default_rng(seed).normal(size=(12, 5)) + seed / 8
        in_x, weights = gradients(np.zeros(5), A, np.zeros(12))
        w = cp.Variable(12, nonneg=True)
        best = cp.Problem(cp.Minimize(cp.norm(A.T @ w)), [cp.sum(w) == 1]).solve(cp.CLARABEL)
        assert_allclose(np.linalg.norm(in_x), best, atol=1e-7)
        assert_allclose(np.asarray(weights) @ A, in_x, atol=1e-12)
        assert weights.min() >= 0
        assert_allclose(weights.sum(), 1)


def test_axes_lists_and_empty_input():
    x = np.arange(24).reshape(2, 3, 4) - 10
    assert_allclose(atoms.l2_norm(x, axis=1), np.linalg.norm(x, axis=1))
    assert_allclose(atoms.max(x, axis=(0, -1), keepdims=True), x.max((0, 2), keepdims=True))
    assert_allclose(atoms.sum_largest(x, 2, axis=1), np.sort(x, 1)[:, 1:].sum(1))
    assert atoms.l1_norm([1, -2]) == 3
    assert atoms.linf_norm(np.zeros(0)) == atoms.l2_norm(np.zeros(0)) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: atoms.lp_norm([1], 0.5), "p must be at least 1"),
        (lambda: jax.jit(atoms.lp_norm)(1.0, 2.0), "p must be a fixed"),
        (lambda: atoms.sum_largest([1, 2], 3), "k must"),
        (lambda: atoms.max(np.zeros(0)), "no largest"),
        (lambda: atoms.pinball(1.0, 1.5), "quantile"),
        (lambda: atoms.huber(1.0, -1), "delta"),
        (lambda: atoms.abs(1j), "real"),
        (lambda: atoms.max_affine([1, 2], [[1, 2, 3]]), "A must"),
        (lambda: atoms.max_eigenvalue(np.ones((2, 3))), "square"),
        (lambda: atoms.l1_norm([1], axis=1), "axis"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_impossible_traced_parameter_spoils_its_member_alone():
    losses = jax.vmap(atoms.pinball, (None, 0))(2.0, np.array([0.5, 7]))
    assert_allclose(losses, [1, np.nan])
