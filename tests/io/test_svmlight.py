import functools
import gzip

import numpy as np
import pytest
from hypothesis import given, settings

from nonsmooth_jax.io import FileFormatError, Limits, read_dataset
from tests.io.fuzzing import damaged, read_or_none

read_svmlight = functools.partial(read_dataset, format="svmlight")
CLEAN = "# made by hand\n+1 1:0.5 3:2 # note\n\n-1 qid:4 2:-1e1\n1\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_reading(saved, encoding):
    data = read_svmlight(saved(gzip.compress(CLEAN.replace("\n", "\r\n").encode(encoding))))
    assert data.X.toarray().tolist() == [[0.5, 0, 2], [0, -10, 0], [0, 0, 0]]
    assert (data.y.tolist(), list(data.feature_names)) == ([1, -1, 1], ["1", "2", "3"])


def test_a_late_zero_index_makes_the_whole_file_count_from_zero(saved):
    data = read_svmlight(saved("1 1:5\n" * 2500 + "2 0:7 2:1\n"))
    assert data.X[[0, -1]].toarray().tolist() == [[0, 5, 0], [7, 0, 1]]
    assert data.feature_names[0] == "0"


@pytest.mark.parametrize("bad", ["1 2:x", "1 3:1 2:1", "1 2:nan", "a 1:1", "1 -2:1", "1 1e99:1"])
def test_faults_are_placed(saved, bad):
    with pytest.raises(FileFormatError, match=f"line 2346: .*'{bad}'"):
        read_svmlight(saved("1 1:5\n" * 2345 + bad + "\n1 1:5\n"))


def test_dimension_limit(saved):
    path = saved("1 2000000000:1\n")
    with pytest.raises(FileFormatError, match="2,000,000,000 rows or columns"):
        read_svmlight(path)
    assert read_svmlight(path, limits=Limits(dimension=2**31)).X.shape == (1, 2_000_000_000)


def test_public_file(data_dir):
    data = read_svmlight(data_dir / "text" / "reuters.svm.gz")
    assert (data.X.shape, data.X.nnz, np.sum(data.y > 0)) == ((7984, 12411), 338050, 3713)


@settings(max_examples=200)
@given(damaged(CLEAN))
def test_fuzzing(scratch, content):
    data = read_or_none(read_svmlight, scratch, content)
    if data is not None:
        data.X.check_format()
        assert data.X.shape == (len(data.y), len(data.feature_names))
