import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import inf

from nonsmooth_jax.io import read_mps, write_mps
from nonsmooth_jax.lp import LinearProgram
from tests.io.test_mps_reader import assert_same_as_highs


def random_bounds(rng, size):
    lower = rng.integers(-40, 40, size) / 8 * (rng.random(size) < 0.7)
    upper = lower + rng.choice([0, 0.5, 3, inf], size)
    return np.where(rng.random(size) < 0.3, -inf, lower), upper


@settings(max_examples=50)
@given(st.integers(0, 2**32), st.sampled_from([".mps", ".mps.gz"]))
def test_we_and_highs_read_back_the_same_model(scratch, seed, suffix):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(4, 5)) * (rng.random((4, 5)) < 0.4)
    lp = LinearProgram(
        rng.normal(size=5) * (rng.random(5) < 0.5),
        scipy.sparse.csr_array(A) if seed % 2 else A,
        *random_bounds(rng, 4),
        *random_bounds(rng, 5),
        offset=rng.normal(),
        maximize=rng.random() < 0.5,
    )
    path = scratch.with_suffix(suffix)
    write_mps(path, lp)
    assert_same_as_highs(lp, path)
    assert_same_as_highs(read_mps(path), path)


def test_awkward_names_and_numbers(tmp_path):
    lp = LinearProgram(
        [1, 2, 3],
        np.eye(3) / 3,
        [-1e17, 0.1, -inf],
        [0.1, 1e17, inf],
        0,
        [-1, 1, inf],
        name="my plan",
        row_names=["objective", "a b", "a_b"],
        column_names=["*é", "RHS", "BOUND"],
    )
    write_mps(tmp_path / "a.mps.bz2", lp)
    copy = read_mps(tmp_path / "a.mps.bz2")
    assert (copy.name, copy.row_names) == ("my plan", ("objective", "a_b", "a_b_2"))
    assert copy.column_names == ("_é", "RHS", "BOUND")
    for field in ("c", "row_lower", "row_upper", "lower", "upper"):
        assert np.array_equal(getattr(copy, field), getattr(lp, field))


def test_what_cannot_be_written_leaves_no_file(tmp_path):
    with pytest.raises(ValueError, match="matrix-free"):
        write_mps(tmp_path / "a.mps", LinearProgram([1.0], lambda x: 2 * x, 0, 1))
    with pytest.raises(ValueError, match="row_lower > row_upper"):
        write_mps(tmp_path / "a.mps", LinearProgram([1.0], [[1.0]], 2, 1))
    assert not list(tmp_path.iterdir())
