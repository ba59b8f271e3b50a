import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO, BCSR
from jax.tree_util import Partial
from numpy.testing import assert_allclose

from nonsmooth_jax.linalg import MatrixFreeOperator, SparseOperator, as_operator, operator_norm


def ragged(seed=0, shape=(9, 40)):
    """Rows from empty to full, so that both the head and the tail are in use."""
    rng = np.random.default_rng(seed)
    density = np.linspace(0, 1, shape[0])[:, None] ** 4
    return rng.normal(size=shape) * (rng.random(shape) < density)


M = ragged()
X, Y = np.linspace(-1, 2, 40), np.linspace(3, 1, 9)


@jax.jit
def exercise(A):
    scaled = A.scale(jnp.asarray(Y), jnp.asarray(X))
    return A @ X, Y @ A, A.T @ Y, A.to_dense(), scaled @ X, Y @ scaled


def check(answers):
    scaled = Y[:, None] * M * X
    for got, wanted in zip(answers, (M @ X, Y @ M, Y @ M, M, scaled @ X, Y @ scaled), strict=True):
        assert_allclose(got, wanted, atol=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        np.asarray,
        np.ndarray.tolist,
        scipy.sparse.csr_matrix,
        scipy.sparse.csc_array,
        scipy.sparse.lil_array,
        lambda m: BCOO.from_scipy_sparse(scipy.sparse.coo_array(m)),
        lambda m: BCSR.from_scipy_sparse(scipy.sparse.csr_array(m)),
        lambda m: MatrixFreeOperator(lambda x: m @ x, 40),
        lambda m: MatrixFreeOperator(lambda x: m @ x, 40, lambda y: y @ m),
    ],
)
def test_every_kind_of_input_gives_the_same_products(make):
    check(exercise(as_operator(make(M))))


def with_duplicates_and_padding():
    coo = scipy.sparse.coo_array(M)
    indices = np.stack(coo.coords, axis=1)
    values = np.concatenate([coo.data / 4, 3 * coo.data / 4, [7.0]])
    return jnp.asarray(values), jnp.asarray(np.concatenate([indices, indices, [M.shape]]))


@pytest.mark.parametrize("traced_indices", [False, True])
def test_traced_bcoo_is_differentiable_in_its_values(traced_indices):
    values, indices = with_duplicates_and_padding()

    def products(values, given):
        A = as_operator(BCOO((values, given if traced_indices else indices), shape=M.shape))
        assert isinstance(A, SparseOperator)
        return Y @ (A @ X) + (Y @ A) @ X, (exercise(A), A.row_maxima())

    gradient, (answers, maxima) = jax.jit(jax.grad(products, has_aux=True))(values, indices)
    check(answers)
    assert_allclose(maxima, abs(M).max(axis=1))
    rows, columns = np.asarray(indices)[:-1].T
    assert_allclose(gradient, np.append(2 * Y[rows] * X[columns], 0))


@given(st.integers(0, 1000), st.integers(0, 30), st.integers(0, 60))
def test_packing_loses_nothing(seed, rows, columns):
    dense = ragged(seed, (rows, columns))
    A = as_operator(scipy.sparse.csr_array(dense))
    assert A.shape == dense.shape
    assert_allclose(A.to_scipy().toarray(), dense)
    assert_allclose(A.T.to_scipy().toarray(), dense.T)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (2, 3)])
def test_matrices_without_entries(shape):
    @jax.jit
    def use(A):
        ones = jnp.ones(shape[0]), jnp.ones(shape[1])
        return A.scale(*ones) @ ones[1], A.row_maxima(), operator_norm(A)

    product, maxima, norm = use(as_operator(scipy.sparse.csr_array(shape)))
    assert product.tolist() == maxima.tolist() == [0] * shape[0]
    assert norm == 0


def test_a_huge_matrix_stays_sparse_and_a_dense_row_costs_no_padding():
    size = 200_000
    arrow = scipy.sparse.vstack([np.ones((1, size)), scipy.sparse.eye_array(size)])
    A = as_operator(arrow)
    assert A.stored <= 1.01 * arrow.nnz
    assert jax.jit(lambda A: A @ jnp.ones(size))(A)[:2].tolist() == [size, 1]


def test_dtypes():
    assert as_operator(scipy.sparse.csr_array(M.astype(np.float32))).dtype == np.float32
    small = scipy.sparse.coo_array((np.int8([100, 100]), ([0, 0], [0, 0])))
    assert as_operator(small).to_scipy().toarray().tolist() == [[200.0]]
    free = MatrixFreeOperator(lambda x: M @ x, 40).astype(np.float32)
    assert jax.eval_shape(lambda: (free @ X) @ free).dtype == np.float32


def test_matrix_free_on_pytrees():
    def gradient(x):
        return jnp.diff(x["image"], axis=0), x["shift"] + jnp.diff(x["image"], axis=1)

    A = as_operator(gradient, like={"image": np.zeros((3, 4)), "shift": 0.0})
    dense, adjoint, norm = jax.jit(lambda A: (A.to_dense(), A.T.to_dense(), operator_norm(A)))(A)
    assert A.shape == dense.shape == (17, 13)
    assert_allclose(adjoint, dense.T)
    assert_allclose(norm, np.linalg.norm(dense, 2))


def test_matrix_free_data_are_leaves():
    traces = []

    @jax.jit
    def apply(A):
        traces.append(None)
        return Y @ A

    for factor in (1.0, 2.0):
        A = as_operator(Partial(jnp.matmul, factor * M), like=40)
        assert_allclose(apply(A), factor * Y @ M)
    assert len(traces) == 1
    closed = as_operator(lambda x: M @ x, like=40)
    assert [leaf.shape for leaf in jax.tree.leaves(closed)] == [M.shape]


def test_norm_in_a_continuous_spectrum_and_at_extreme_scales():
    assert 2 * (1 - 1e-3) < operator_norm(MatrixFreeOperator(jnp.diff, 5000)) <= 2
    for scale in (1e-25, 1.0, 1e25):
        norm = operator_norm((scale * M).astype(np.float32))
        assert_allclose(norm, scale * np.linalg.norm(M, 2), rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: as_operator([1, 2]), "A must be two-dimensional"),
        (lambda: as_operator([[1j]]), "real"),
        (lambda: as_operator(scipy.sparse.csr_array([[1j]])), "real"),
        (lambda: as_operator(jnp.diff), "like="),
        (lambda: as_operator(scipy.sparse.linalg.aslinearoperator(M)), "cannot trace"),
        (lambda: as_operator(scipy.sparse.csr_array(M)) @ Y, "length 40"),
        (lambda: MatrixFreeOperator(jnp.diff, 3) @ Y, "needs shape"),
        (lambda: MatrixFreeOperator(jnp.diff, 3, jnp.diff), "rmatvec must return"),
        (lambda: SparseOperator.from_entries([2], [0], [1.0], (2, 2)), "outside"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
