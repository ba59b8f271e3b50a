import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.numpy.linalg import norm
from numpy.testing import assert_allclose

import nonsmooth_jax as nsj

TARGETS = np.random.default_rng(0).normal(size=(12, 2)) * 3


def weighted_l1(weights, centre=(0.0, 0.0)):
    return lambda x: jnp.abs(x - np.array(centre)) @ np.array(weights, float)


def test_one_sided_derivatives_of_the_l1_norm():
    S = nsj.subdifferential(weighted_l1([1, 1]), [0, 2])
    assert (S.support([-3, 1]), S.support([3, -1]), S.support([0, 0])) == (4, 2, 0)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_scaling_and_sum_rules(scale):
    S = nsj.subdifferential(weighted_l1([scale, 3 * scale]), [0, 0])
    for g in TARGETS:
        nearest = np.clip(g, [-1, -3], [1, 3])
        assert_allclose(S.project(scale * g), scale * nearest, atol=1e-12 * scale)
        assert S.contains(scale * g) == np.array_equal(g, nearest)
    assert S.contains([scale, 3 * scale])
    assert not S.contains([scale * (1 + 1e-6), 0])


def test_affine_composition_and_finite_maximum():
    A = np.array([[2.0, 0], [0, 2], [5, 5]])
    S = nsj.subdifferential(lambda x: jnp.max(A @ x - np.array([0, 0, 1])), [0, 0])
    for g in TARGETS:
        along = np.clip((g[0] - g[1]) / 2, -1, 1)
        assert_allclose(S.project(g), [1 + along, 1 - along], atol=1e-12)


def test_coupled_kinks_are_not_taken_for_a_box():
    S = nsj.subdifferential(lambda x: abs(x[0:1] - x[1:2]).sum() + abs(x[0]), [0, 0])
    assert [bool(S.contains(g)) for g in ([0, 1], [1, 1], [2, -1])] == [True, False, True]


def test_general_composition():
    S = nsj.subdifferential(lambda x: jnp.exp(1 + abs(x[0]) + 2 * jnp.maximum(x[1], 0)), [0, 0])
    assert_allclose(
        [S.extreme_point([1, 1]), S.extreme_point([-1, -1])], np.e * np.array([[1, 2], [-1, 0]])
    )


def test_a_norm_has_the_dual_ball():
    p, q = 3, 1.5
    S = nsj.subdifferential(lambda x: norm(x, p), [0, 0])
    for g in TARGETS / 3:
        assert S.contains(g) == (np.linalg.norm(g, q) <= 1)
        assert S.contains(g / np.linalg.norm(g, q))


def test_supremum_rule():
    S = nsj.subdifferential(lambda A: jnp.linalg.eigvalsh(A)[-1], np.diag([1.0, 1, 0]))
    assert_allclose(S.min_norm(), np.diag([0.5, 0.5, 0]), atol=1e-7)


def test_tied_tangents():
    S = nsj.subdifferential(lambda x: jnp.maximum(x[0], x[1]) - abs(x[0] - x[1]) / 2, [0, 0])
    assert S.extreme_point([1, 1]).tolist() == [0.5, 0.5]


@pytest.mark.parametrize("steepness", [1e-9, 1, 1e9])
def test_tol_is_a_distance_in_x(steepness):
    def width(x):
        S = nsj.subdifferential(lambda x: abs(steepness * x) / steepness, x, 1e-3)
        return S.support(1.0) + S.support(-1.0)

    assert_allclose([width(0.9e-3), width(1.1e-3)], [2, 0], atol=1e-12)


def safe_norm(x):
    return jnp.where(x @ x > 0, jnp.sqrt(jnp.where(x @ x > 0, x @ x, 1)), 0)


def scanned_l1(x):
    return lax.scan(lambda s, a: (s + lax.cond(a > 0, lambda: a, lambda: -a), None), 0.0, x)[0]


@pytest.mark.parametrize(
    ("f", "near"),
    [
        (safe_norm, 5),
        (nsj.atoms.l2_norm, 5),
        (lambda x: norm(x, 3), 91 ** (1 / 3)),
        (lambda x: jnp.sort(x)[-1], 3),
        (lambda x: norm(jnp.diag(x), "nuc"), 7),
        (scanned_l1, 7),
        (lambda x: jnp.sum(x * x / abs(x)), 7),
    ],
)
def test_tol_reaches_every_kind_of_kink(f, near):
    x, d = np.array([-1e-8, 2e-8]), np.array([3.0, -4])
    assert_allclose(nsj.subdifferential(f, x, 1e-6).support(d), near)
    difference = (jax.jit(f)(x + 1e-15 * d) - jax.jit(f)(x)) / 1e-15
    assert_allclose(nsj.subdifferential(f, x, 1e-12).support(d), difference, rtol=1e-4)


def test_near_ties_do_not_chain():
    x = np.linspace(0, 1, 101)
    assert nsj.subdifferential(lambda x: jnp.sort(x)[-1], x, 0.02).support(1.0 * (x < 0.9)) == 0


def test_pytrees_float32_jit_and_vmap():
    def f(p):
        return jnp.abs(p["a"]).sum() + jnp.maximum(p["b"], 2 * p["b"])

    x = {"a": np.array([[0, 1], [np.nan, 0]], np.float32), "b": np.zeros(2, np.float32)}
    sets = jax.jit(jax.vmap(lambda x: nsj.subdifferential(f, x)))(x)
    least = jax.jit(jax.vmap(nsj.Subdifferential.min_norm))(sets)
    assert least["a"].dtype == np.float32
    assert_allclose(least["a"], [[0, 1], [np.nan, np.nan]], atol=1e-6)
    assert_allclose(least["b"], [1, np.nan])


def test_new_data_in_a_new_closure_does_not_recompile():
    first = nsj.subdifferential(weighted_l1([1, 2]), [0, 0])
    second = nsj.subdifferential(weighted_l1([5, 7], (1.0, 0.0)), [3, 0])
    other = nsj.subdifferential(lambda x: jnp.abs(x + np.zeros(2)) @ np.ones(2), [0, 0])
    assert jax.tree.structure(first) == jax.tree.structure(second) != jax.tree.structure(other)


@pytest.mark.parametrize(
    ("f", "name"),
    [
        (nsj.from_oracle(lambda x: (x @ x, 2 * x)), "from_oracle"),
        (lambda x: lax.while_loop(lambda y: y < 1, lambda y: y + 1, x[0]), "while"),
        (lambda x: jnp.linalg.eigh(jnp.diag(x))[1][0, 0], "eigh"),
        (lambda x: jax.pure_callback(np.abs, x, x).sum(), "pure_callback"),
    ],
)
def test_an_unknown_operation_is_named(f, name):
    with pytest.raises(nsj.UnsupportedOperationError, match=name):
        nsj.subdifferential(f, [0, 0])


def test_an_infinite_slope_is_never_a_set():
    S = nsj.subdifferential(lambda x: jnp.sqrt(abs(x)) ** 2, 0.0)
    with pytest.raises(ValueError, match="sqrt"):
        S.support(1.0)
    assert np.isnan(jax.jit(S.extreme_point)(1.0))


def test_the_edge_of_a_function_objects_domain_is_never_taken_for_its_inside():
    g = nsj.functions.Indicator(nsj.sets.L2Ball(1.0))
    edge, inside = nsj.subdifferential(g, [0.6, 0.8]), nsj.subdifferential(g, [0.5, 0.8])
    assert (edge.support([1, 0]), edge.support([-1, 0]), inside.support([1, 0])) == (np.inf, 0, 0)
    with pytest.raises(ValueError, match="domain"):
        edge.extreme_point([-1, 0])


def test_distance_to_a_set():
    S = nsj.subdifferential(nsj.functions.Distance(nsj.sets.Simplex(), 2.0), [1.0, 0])
    # The normals at this corner are those with g[0] >= g[1].
    assert_allclose(S.extreme_point([3, -4]), [1.2, -1.6])
    assert_allclose(S.extreme_point([0, 1]), [2**0.5, 2**0.5])
    assert S.support([-1, 1]) == 0


def test_smooth_function_objects_may_hide_loops():
    envelope = nsj.functions.MoreauEnvelope(nsj.functions.TotalVariation1D(1.0), 1.0)
    square = nsj.functions.SquaredDistance(nsj.sets.Simplex())
    assert_allclose(
        nsj.directional_derivative(lambda x: envelope(x) + square(x), [2, 0], [1, 0]), 2
    )


def test_an_unfinished_search_is_never_an_answer():
    S = nsj.subdifferential(lambda x: abs(x).max(), [0, 0])
    with pytest.raises(RuntimeError, match="max_steps"):
        S.project([0.3, 0.1], max_steps=1)
    with pytest.raises(RuntimeError, match="max_steps"):
        S.contains([0.3, 0.1], max_steps=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nsj.subdifferential(jnp.sum, [np.nan]), "x contains NaN"),
        (lambda: nsj.subdifferential(jnp.sum, [1], -1), "tol"),
        (lambda: nsj.subdifferential(jnp.sum, np.zeros(0)), "no entries"),
        (lambda: nsj.directional_derivative(jnp.sum, [1], [1, 2]), "d has shape"),
        (lambda: nsj.is_optimal(jnp.sum, [1], constraint=(0, 1)), "constraint"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
