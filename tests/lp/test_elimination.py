import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from nonsmooth_jax.core.result import Status
from nonsmooth_jax.lp import LinearProgram
from nonsmooth_jax.lp.barrier.cholesky import cholesky_solver
from nonsmooth_jax.lp.barrier.elimination import list_operations
from nonsmooth_jax.lp.barrier.ordering import order
from nonsmooth_jax.lp.interior_point import interior_point, interior_point_work
from tests.lp.random_models import Model, assert_answers


def grid_incidence(side):
    """Nodes by arcs. The rows add up to zero, so one is redundant."""
    step = scipy.sparse.eye_array(side - 1, side) - scipy.sparse.eye_array(side - 1, side, k=1)
    same = scipy.sparse.eye_array(side)
    arcs = scipy.sparse.vstack([scipy.sparse.kron(step, same), scipy.sparse.kron(same, step)])
    return scipy.sparse.csr_array(arcs.T)


@jax.jit
def solve_normal_equations(plan, weights, diagonal, moves, right):
    return cholesky_solver(plan, weights, diagonal, moves, 0.0, by_loops=False)(right)


def test_the_factor_inverts_the_matrix_and_notices_a_bad_pivot():
    rng = np.random.default_rng(0)
    K = rng.normal(size=(700, 900)) * (rng.random((700, 900)) < 0.004)
    K[3], K[:40, 5] = 0, 1
    sparse = scipy.sparse.csr_array(K)
    ordering = order(sparse)
    assert len(ordering.levels) > 2 and ordering.core.size < 350
    plan = list_operations(sparse, ordering)
    weights, diagonal, moves = rng.random(900), 0.1 + rng.random(700), rng.random(700) < 0.9
    right = np.where(moves, rng.normal(size=700), 0)

    found = np.asarray(solve_normal_equations(plan, weights, diagonal, moves, right))
    matrix = (K * weights @ K.T + np.diag(diagonal))[moves][:, moves]
    assert_allclose(found[moves], np.linalg.solve(matrix, right[moves]), atol=1e-10)
    assert not found[~moves].any()

    diagonal[3], moves[3] = -1, True
    assert np.isnan(solve_normal_equations(plan, weights, diagonal, moves, right)).any()


def test_rows_that_share_nothing_need_no_core():
    assert order(scipy.sparse.eye_array(5000, format="csr")).core.size == 1


def test_a_dense_column_leaves_the_factor_dense():
    K = scipy.sparse.hstack([scipy.sparse.eye_array(2000), np.ones((2000, 1))], format="csr")
    assert order(K) is None


@pytest.mark.parametrize(("capacity", "status"), [(3.0, "CONVERGED"), (0.1, "INFEASIBLE")])
def test_a_large_network_with_a_redundant_row(capacity, status):
    A, rng = grid_incidence(34), np.random.default_rng(0)
    arcs = np.ones(A.shape[1])
    supply = A @ rng.random(arcs.size)
    model = Model(rng.normal(size=arcs.size), A, supply, supply, 0 * arcs, capacity * arcs)
    lp = LinearProgram(*model)
    assert interior_point_work(lp, sparse_factor=True) < interior_point_work(lp) / 5
    answer = interior_point(lp, tol=1e-8)
    assert Status(int(answer.status)).name == status and answer.steps <= 20
    assert_answers(model, answer, 1e-6)


def test_a_tall_float32_program_factors_its_columns():
    """Potentials in a box, whose differences along the arcs are bounded. Some are fixed."""
    A, rng = grid_incidence(34).T.tocsr(), np.random.default_rng(0)
    arcs, box = np.ones(A.shape[0]), 4.0 * (rng.random(A.shape[1]) < 0.95)
    model = Model(rng.normal(size=box.size), A, -arcs, arcs, -box, box)
    answer = interior_point(LinearProgram(*(part.astype(np.float32) for part in model)), tol=1e-4)
    assert answer.x.dtype == np.float32
    assert_answers(model, answer, 2e-3)
