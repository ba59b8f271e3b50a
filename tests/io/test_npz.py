import functools
import io
import zipfile

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from nonsmooth_jax.io import FileFormatError, Limits, read_dataset
from tests.io.fuzzing import read_or_none

read_npz = functools.partial(read_dataset, format="npz")
X, Y = np.array([[1, 0], [0, 2], [3, 4]]), np.array([1.0, -1.0, 1.0])


def archive(**arrays):
    np.savez_compressed(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def sparse_parts(matrix):
    scipy.sparse.save_npz(stream := io.BytesIO(), matrix)
    return dict(np.load(io.BytesIO(stream.getvalue())))


CSR = sparse_parts(scipy.sparse.csr_array(X))


def test_dense(saved):
    data = read_npz(saved(archive(x=X, Y=Y[:, None], feature_names=["a", "b"])))
    assert (data.X.dtype, data.X.tolist()) == (np.float64, X.tolist())
    assert (data.y.tolist(), data.feature_names) == (Y.tolist(), ("a", "b"))
    data = read_npz(saved(archive(X=X, kind=["u", "v", "u"])), target="kind", labels=True)
    assert data.y.tolist() == ["u", "v", "u"]


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse(saved, layout):
    parts = sparse_parts(scipy.sparse.csr_matrix(X).asformat(layout))
    assert read_npz(saved(archive(y=Y, **parts))).X.toarray().tolist() == X.tolist()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"X": X.astype(object), "y": Y}, "'X' holds pickled objects, which are never loaded"),
        ({"X": X}, "no array is called 'y'. The arrays are 'X'"),
        ({"X": X, "y": Y[:2]}, r"y has shape \(2,\)"),
        ({"X": Y, "y": Y}, "X must have rows and columns"),
        ({"X": X * 1j, "y": Y}, "X must hold real numbers"),
        ({"X": np.where(X == 3, np.nan, X), "y": Y}, r"X\[2, 0\] is NaN"),
        ({"X": X, "y": Y, "feature_names": ["a", "a"]}, "2 different names"),
        (CSR | {"y": Y, "data": [1, np.inf, 3, 4]}, r"X\[1, 1\] is NaN or infinite"),
        (CSR | {"y": Y, "indices": [0, 1, 0, 99]}, "damaged"),
        (CSR | {"y": Y, "shape": [3, 10**12]}, "--max-dimension"),
    ],
)
def test_faults_are_named(saved, arrays, message):
    with pytest.raises(FileFormatError, match=message):
        read_npz(saved(archive(**arrays)))


def test_size_is_checked_before_unpacking(saved):
    path = saved(archive(X=np.zeros((1000, 100)), y=np.zeros(1000)))
    with pytest.raises(FileFormatError, match="--max-decompressed-bytes"):
        read_npz(path, limits=Limits(decompressed_bytes=100_000))


@pytest.mark.parametrize("name", ["data", "data.txt"])
@pytest.mark.parametrize(
    "content",
    [archive(X=X, y=Y), "a,b,y\n1,0,1\n0,2,-1\n3,4,1\n", "# c\n1 1:1\n-1 2:2\n1 1:3 2:4\n"],
    ids=["npz", "csv", "svmlight"],
)
def test_the_format_is_told_from_the_contents(saved, name, content):
    data = read_dataset(saved(content, name))
    assert scipy.sparse.csr_array(data.X).toarray().tolist() == X.tolist()


@pytest.mark.parametrize("victim", [*CSR, "y"])
def test_a_member_that_is_no_array_is_refused(scratch, victim):
    source, stream = zipfile.ZipFile(io.BytesIO(archive(y=Y, **CSR))), io.BytesIO()
    with zipfile.ZipFile(stream, "w") as copy:
        for name in source.namelist():
            copy.writestr(name, b"text" if name == f"{victim}.npy" else source.read(name))
    data = read_or_none(read_npz, scratch, stream.getvalue())
    assert (data is None) == (victim != "_is_array")


@settings(max_examples=200)
@given(st.sampled_from([{"X": X}, CSR]), st.booleans(), st.data())
def test_fuzzing(scratch, arrays, inside, draws):
    def damage(content):
        position = draws.draw(st.integers(0, len(content) - 1))
        return content[:position] + draws.draw(st.binary(max_size=2)) + content[position + 1 :]

    content = archive(y=Y, **arrays)
    if inside:  # Behind a valid checksum.
        source, stream = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
        victim = draws.draw(st.sampled_from(source.namelist()))
        with zipfile.ZipFile(stream, "w") as copy:
            for name in source.namelist():
                copy.writestr(name, (damage if name == victim else bytes)(source.read(name)))
    data = read_or_none(read_npz, scratch, stream.getvalue() if inside else damage(content))
    assert data is None or data.X.shape[0] == len(data.y)
