"""The theory of the subgradient method, on seeded problems whose optima HiGHS gives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import nonsmooth_jax as nsj
from nonsmooth_jax import steps

K = 400


def max_affine(x, A, b):
    return jnp.max(A @ x + b)


@functools.cache
def problems():
    """Thirty max-affine functions, with each one's minimum, R and G."""
    made = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        A, b = rng.normal(size=(40, 5)), rng.normal(size=40)
        answer = scipy.optimize.linprog(
            np.eye(6)[5], np.c_[A, -np.ones(40)], -b, bounds=(None, None)
        )
        made.append(
            (A, b, answer.fun, np.linalg.norm(answer.x[:5]), np.linalg.norm(A, axis=1).max())
        )
    return [np.array(column) for column in zip(*made, strict=True)]


def run_all(rule):
    """Errors and results for `rule(optimum, R, G)`."""

    def solve(A, b, optimum, R, G):
        method = nsj.subgradient_method(rule(optimum, R, G), radius=R)
        return nsj.minimize(max_affine, np.zeros(5), method, args=(A, b), max_steps=K, history=True)

    result = jax.jit(jax.vmap(solve))(*problems())
    return np.asarray(result.value) - problems()[2], result


k = np.arange(1, K + 1)


@pytest.mark.parametrize(
    ("rule", "sizes"),
    [
        (0.05, np.full(K, 0.05)),
        (steps.square_summable(0.5, offset=2.0), 0.5 / (2 + k)),
        (steps.diminishing(0.2), 0.2 / np.sqrt(k)),
        (optax.exponential_decay(0.1, 100, 0.5), 0.1 * 0.5 ** ((k - 1) / 100)),
    ],
    ids=["constant", "square_summable", "diminishing", "schedule"],
)
def test_the_gap_lies_between_the_error_and_the_guarantee(rule, sizes):
    errors, result = run_all(lambda *_: rule)
    R, G = problems()[3:]
    guarantee = (R**2 + G**2 * np.sum(sizes**2)) / (2 * np.sum(sizes))
    np.testing.assert_allclose(steps.guarantee(R, G, sizes), guarantee)
    assert np.all((errors >= -1e-9) & (errors <= result.gap) & (result.gap <= guarantee))


def test_a_constant_step_reaches_its_neighbourhood():
    errors, _ = run_all(lambda *_: 0.05)
    assert np.all(errors <= problems()[4] ** 2 * 0.05 / 2)


@pytest.mark.parametrize(
    "rule",
    [
        lambda optimum, R, G: steps.fixed_budget(R, K),
        lambda optimum, R, G: steps.target_accuracy(R * G / K**0.5, G),
        lambda optimum, R, G: steps.polyak(optimum),
    ],
    ids=["fixed_budget", "target_accuracy", "polyak"],
)
def test_the_optimal_rate(rule):
    errors, _ = run_all(rule)
    R, G = problems()[3:]
    assert np.all(errors <= R * G / np.sqrt(K))


def test_an_estimated_polyak_step_needs_no_optimum():
    errors, result = run_all(lambda *_: steps.polyak_estimated(3.0))
    assert np.all(errors <= result.gap)
    assert errors.max() < 0.05


@given(st.floats(0.01, 10), st.integers(0, 50), st.floats(0.1, 100))
def test_rules_follow_their_formulas(a, count, slope):
    expected = {
        steps.constant(a): a,
        steps.constant_length(a): a / slope,
        steps.square_summable(a): a / (count + 1),
        steps.diminishing(a): a / np.sqrt(count + 1),
        steps.polyak(7 - a): a / slope**2,
    }
    for rule, size in expected.items():
        method, x = nsj.subgradient_method(rule), jnp.zeros(2)
        state = method.init(x)._replace(num_steps=jnp.int32(count))
        updates, _ = method.update(jnp.array([0.6, 0.8]) * slope, state, x, value=7.0)
        np.testing.assert_allclose(updates, -size * slope * np.array([0.6, 0.8]), rtol=1e-9)


def test_summable_steps_stall_and_are_not_called_converged():
    method = nsj.subgradient_method(lambda count: 1 / (count + 1.0) ** 2, radius=10.0)
    result = nsj.minimize(jnp.abs, 10.0, method)
    assert not result.success
    assert result.value == pytest.approx(10 - np.pi**2 / 6, abs=1e-3)


def shifted_abs(x):
    return jnp.abs(x) + 5


def test_polyak_lands_on_the_minimum_and_never_goes_uphill():
    def run(f_min):
        return nsj.minimize(shifted_abs, 2.0, nsj.subgradient_method(steps.polyak(f_min)))

    assert run(5.0).success
    assert run(5.0).x == 0
    # A wrong f_min stops the method, and proves nothing.
    assert (run(9.0).status, run(9.0).x) == (nsj.Status.STALLED, 2)
    assert (run(6.0).status, run(6.0).x) == (nsj.Status.STALLED, 1)


def test_no_rule_beats_the_lower_bound():
    """Nesterov's instance: with K calls, the resisting oracle hides one coordinate."""
    n = 50

    def resisting(x):
        return jnp.max(x) + x @ x / 2, jnp.zeros(n).at[jnp.argmax(x)].set(1.0) + x

    optimum, R = -1 / (2 * n), 1 / np.sqrt(n)
    hard, G = nsj.from_oracle(resisting), 1 + R
    for rule in (steps.fixed_budget(R, n), steps.polyak(optimum)):
        result = nsj.minimize(hard, np.zeros(n), nsj.subgradient_method(rule), max_steps=n)
        assert result.value - optimum >= G * R / (2 * (1 + np.sqrt(n))) - 1e-12


def test_least_l1_norm_against_highs():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(50, 1000)), rng.normal(size=50)
    optimum = scipy.optimize.linprog(np.ones(2000), A_eq=np.c_[A, -A], b_eq=b).fun
    redundant = nsj.sets.Affine(np.r_[A, A[:2] + A[2:4]], np.r_[b, b[:2] + b[2:4]])
    method = nsj.subgradient_method(steps.square_summable(0.1), redundant)
    result = nsj.minimize(nsj.atoms.l1_norm, np.zeros(1000), method, max_steps=3000)
    np.testing.assert_allclose(A @ result.x, b, atol=1e-10)
    assert optimum <= result.value < 1.02 * optimum


def test_a_chain_that_bends_the_path_voids_the_radius_bound():
    method = optax.chain(nsj.subgradient_method(0.1, radius=10.0), optax.scale(1e-3))
    result = nsj.minimize(jnp.abs, 10.0, method, max_steps=5000)
    assert result.gap >= result.value


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: nsj.subgradient_method(-0.1), "step"),
        (lambda: nsj.subgradient_method(np.ones(2)), "step"),
        (lambda: nsj.subgradient_method(0.1, radius=np.nan), "radius"),
        (lambda: steps.constant_length(0.0), "h"),
        (lambda: steps.polyak(np.nan), "f_min"),
        (lambda: steps.guarantee(1.0, -1.0, [0.1]), "lipschitz"),
    ],
)
def test_bad_arguments_are_named(build, name):
    with pytest.raises(ValueError, match=name):
        build()
