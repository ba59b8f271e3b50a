"""Known answers, degenerate sets, pytrees, precision and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from nonsmooth_jax import sets


def test_jacobian_of_the_unit_ball_at_zero_is_the_identity():
    np.testing.assert_array_equal(
        jax.jit(jax.jacrev(sets.L2Ball().project))(np.zeros(2)), np.eye(2)
    )


def test_affine_is_differentiable_in_a_matrix_with_repeated_singular_values():
    A, b, x = np.eye(2, 3), np.array([1.0, 2.0]), np.array([3.0, -1.0, 2.0])
    ours = jax.jit(jax.jacrev(lambda A: sets.Affine(A, b).project(x)))(A)
    plain = jax.jit(jax.jacrev(lambda A: x - A.T @ jnp.linalg.solve(A @ A.T, A @ x - b)))(A)
    np.testing.assert_allclose(ours, plain, atol=1e-12)


def test_product_on_a_pytree_of_mixed_precision():
    region = sets.Product({"p": sets.Simplex(), "w": sets.Box(0.1, 0.3), "free": None})
    x = {"p": np.float16([1, 0.3, -1]), "w": np.ones(2, jnp.bfloat16), "free": np.float32(7)}
    z = region.project(x)
    assert {k: v.dtype for k, v in z.items()} == {k: v.dtype for k, v in x.items()}
    np.testing.assert_allclose(np.float32(z["p"]), [0.85, 0.15, 0], atol=1e-3)
    assert z["free"] == 7 and region.contains(z) and not region.contains(x)


def test_tolerances_of_membership_and_of_the_normal_cone():
    box, v = sets.Box(0, 1), [1.0, -1.0]
    assert not sets.NonNegative().contains([1e20, -1e-20])
    assert box.contains([1.03, -0.04], 0.051) and not box.contains([1.03, -0.04], 0.049)
    assert not box.normal_cone([0.99, 0.0]).contains(v)
    assert box.normal_cone([0.99, 0.0], tol=0.02).contains(v)
    assert not box.normal_cone([2.0, 0.0]).contains([0.0, 0.0])


@pytest.mark.parametrize(
    "build",
    [
        lambda s: sets.Box(0, s),
        sets.L2Ball,
        lambda s: sets.Affine([[1, 1], [1, 1]], jnp.stack([s, 1])),
        lambda s: sets.BoxHyperplane(0, 1, 1, s),
        lambda s: sets.Intersection(sets.Hyperplane(1, s), sets.NonNegative()),
    ],
)
def test_an_empty_member_of_a_batch_is_nan_alone(build):
    z = jax.jit(jax.vmap(lambda s: build(s).project(np.float32([3, 1]))))(np.float32([1, -1]))
    assert np.isfinite(z[0]).all() and np.isnan(z[1]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sets.Box({"a": [0, 2]}, {"a": 1}), "lower exceeds upper"),
        (lambda: sets.Box([0, 0], 1).project([1, 2, 3]), "lower has shape"),
        (lambda: sets.L1Ball(-1), "radius must be finite and non-negative"),
        (lambda: sets.Affine([[1, 1], [2, 2]], [1, 3]), "inconsistent"),
        (lambda: sets.Affine([[1, 1]], [1]).project([1, 2, 3]), "2 columns"),
        (lambda: sets.Hyperplane([0, 0], 1), "empty"),
        (lambda: sets.BoxHyperplane(0, 1, 1, 5).project([1, 2]), "empty"),
        (lambda: sets.SemidefiniteCone().project(np.ones((2, 3))), "square"),
        (lambda: sets.Simplex().project([1j]), "real"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@given(st.lists(st.integers(-3, 3), min_size=12, max_size=12))
def test_isotonic_regression_with_ties_matches_scipy(values):
    z = np.asarray(sets.MonotoneCone().project(values))
    np.testing.assert_allclose(z, scipy.optimize.isotonic_regression(values).x, atol=1e-12)
    assert (np.diff(z) >= 0).all()


@pytest.mark.parametrize(
    "region", [lambda: sets.Simplex(1e4), lambda: sets.BoxHyperplane(0, 1, 1, 1e4)]
)
def test_a_million_entries_in_float32(region):
    z = region().project(np.random.default_rng(0).normal(size=10**6).astype(np.float32))
    np.testing.assert_allclose(np.sum(np.asarray(z), dtype=float), 1e4, rtol=1e-5)
    assert region().contains(z)


@pytest.mark.parametrize(("dtype", "accuracy"), [("float32", 1e-2), ("float64", 1e-6)])
def test_the_support_of_an_intersection_errs_upwards_at_near_ties(dtype, accuracy):
    simplex = sets.Intersection(sets.Hyperplane(1, 1), sets.NonNegative())
    directions = np.array([[1, 1 - gap, 0.3, -1] for gap in np.logspace(-9, -1, 17)], dtype)
    excess = jax.jit(jax.vmap(simplex.support))(directions) - 1
    assert np.all((excess >= -4 * np.finfo(dtype).eps) & (excess <= accuracy))
