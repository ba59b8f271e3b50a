"""Wrong points that PDLP's norms accept, and false rays. On the host nothing is compiled."""

import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.lp_large import pdlp_error
from nonsmooth_jax.lp import LinearProgram
from nonsmooth_jax.lp.verification import Verifier
from tests.lp.random_models import random_model

TOL = 1e-6
ROWS = np.array([[1.0, 1.0], [2.0, 1.0]])
WITH_THIRD = [[1, 1, 0], [2, 1, 0], [0, 0, 1]]
UNITS = np.array([1e-6, 1e6])

# Each is a program, a wrong pair that PDLP's tests pass, and the right pair.
TRAPS = {
    "a huge side that is slack": (
        LinearProgram([-3, -2, 0], WITH_THIRD, None, [4, 6, 1e12]),
        ([0, 5, 0], [-1, -1, 0]),
        ([2, 2, 0], [-1, -1, 0]),
    ),
    "a huge side that is tight": (
        LinearProgram([-3, -2, 0], WITH_THIRD, [None, None, 1e12], [4, 6, 1e12]),
        ([0, 5, 1e12], [-1, -1, 0]),
        ([2, 2, 1e12], [-1, -1, 0]),
    ),
    "a huge bound that swamps the objective": (
        LinearProgram([-3, -2, -1], WITH_THIRD[:2], None, [4, 6], 0, [None, None, 1e12]),
        ([0, 0, 1e12], [-1, -1]),
        ([2, 2, 1e12], [-1, -1]),
    ),
    "rows in different units": (
        LinearProgram([-3, -2], UNITS[:, None] * ROWS, None, UNITS * [4, 6]),
        ([0, 5], -1 / UNITS),
        ([2, 2], -1 / UNITS),
    ),
    "a huge cost elsewhere": (
        LinearProgram([-3, -2, 1e12], WITH_THIRD[:2], None, [4, 6]),
        ([3, 0, 0], [0, -1.5]),
        ([2, 2, 0], [-1, -1]),
    ),
    "tiny numbers throughout": (
        LinearProgram([-3e-7, -2e-7], ROWS, None, [4e-7, 6e-7]),
        ([0, 0], [0, 0]),
        ([2e-7, 2e-7], [-1e-7, -1e-7]),
    ),
}


@pytest.mark.parametrize("name", TRAPS)
def test_a_wrong_point_fails_where_pdlp_passes_it(name):
    lp, *pairs = TRAPS[name]
    wrong, right = ([np.array(part, float) for part in pair] for pair in pairs)
    verifier = Verifier(lp, host=True)
    assert pdlp_error(lp, *wrong) <= TOL
    assert verifier.errors(*wrong).worst > 100 * TOL
    assert verifier.errors(*right).worst <= 1e-12


def test_a_constant_does_not_loosen_the_gap():
    verifier = Verifier(LinearProgram([-3, -2], ROWS, None, [4, 6], offset=1e12), host=True)
    assert verifier.errors(np.array([2, 1.99]), np.array([-1.0, -1.0])).worst > 100 * TOL


def test_a_small_cost_counts_against_a_huge_bound():
    verifier = Verifier(LinearProgram([1, -1e-7], None, None, None, 0, 1e12), host=True)
    assert verifier.errors(np.zeros(2), np.zeros(0)).worst > TOL
    assert verifier.errors(np.array([0, 1e12]), np.zeros(0)).worst == 0


@given(st.integers(0, 10_000), st.sampled_from([1e-3, 1e-6]))
def test_at_least_as_strict_as_pdlp(seed, noise):
    rng, model = np.random.default_rng(seed), random_model(4 * seed, 6, 8)
    lp = model.program()
    rows = scipy.optimize.LinearConstraint(model.A, model.row_lower, model.row_upper)
    x = scipy.optimize.milp(model.c, constraints=rows, bounds=(model.lower, model.upper)).x
    verifier = Verifier(lp, host=True)
    x, y = verifier.clip(x + noise * rng.normal(size=8), rng.normal(size=6))
    assert verifier.errors(x, y).worst >= pdlp_error(lp, x, y) * (1 - 1e-9)


def test_the_host_and_the_device_agree():
    lp, rng = random_model(0, 6, 8).program(sparse=True), np.random.default_rng(0)
    verifier = Verifier(lp, host=True)
    pair = verifier.clip(rng.normal(size=8), rng.normal(size=6))
    compiled = jax.jit(lambda lp: Verifier(lp).errors(*pair))(lp)
    jax.tree.map(np.testing.assert_allclose, compiled, verifier.errors(*pair))


def test_rays_that_only_show_solutions_to_be_large_prove_nothing():
    far = Verifier(LinearProgram([1], [[1]], 1e12), host=True)
    assert not far.dual_ray(np.ones(1))[1]
    growth = np.eye(4) - 1e3 * np.eye(4, k=-1)  # Each variable is 1000 times the one before.
    chain = Verifier(LinearProgram(np.ones(4), growth, [1, 0, 0, 0]), host=True)
    assert not chain.dual_ray(1e-3 ** np.arange(4))[1]
    capped = Verifier(LinearProgram([-1], [[1e-12]], None, 1), host=True)
    assert not capped.primal_ray(np.ones(1))[1]


def test_true_rays_are_accepted_in_any_units():
    both = UNITS[:, None] * np.ones((2, 2))
    infeasible = LinearProgram([0, 0], both, [None, 3e6], [1e-6, None], None)
    assert Verifier(infeasible, host=True).dual_ray(np.array([-1, 1]) / UNITS)[1]
    unbounded = LinearProgram([-1e-6, 0], [[1e6, -1e6]], 1, 1, None)
    assert Verifier(unbounded, host=True).primal_ray(np.ones(2))[1]
