"""Sparse data in the svmlight (LIBSVM) format, parsed by scikit-learn."""

import io
import itertools
from typing import Any

import numpy as np

from nonsmooth_jax.io.dataset import Dataset, Numbers
from nonsmooth_jax.io.errors import FileFormatError, Path, quoted
from nonsmooth_jax.io.extras import import_extra
from nonsmooth_jax.io.source import Limits, Text, check_limit

_BLOCK = 2000


def parse_svmlight(text: Text, limits: Limits) -> Dataset:
    """Read lines of the form `target index:value ...`. Indices count from 1 unless a 0 occurs."""
    import scipy.sparse

    lines = text.lines()
    blocks, targets, first_line = [], [], 1
    while block := list(itertools.islice(lines, _BLOCK)):
        X, y = _parse_block(text.path, block, first_line)
        blocks.append(X)
        targets.append(y)
        first_line += len(block)
    if not any(X.nnz for X in blocks):
        raise FileFormatError(text.path, "there are no features")
    first = 0 if any((X.indices == 0).any() for X in blocks) else 1
    width = max(X.shape[1] for X in blocks) - first
    check_limit(text.path, limits, "dimension", max(width, sum(map(len, targets))))
    parts = [
        scipy.sparse.csr_array((X.data, X.indices - first, X.indptr), (X.shape[0], width))
        for X in blocks
    ]
    X = scipy.sparse.vstack(parts, format="csr")
    return Dataset(X, np.concatenate(targets), Numbers(first, width), "target")


def _parse_block(path: Path, lines: list[str], first_line: int) -> tuple[Any, np.ndarray]:
    """scikit-learn does not say where a fault is, so halve a bad block until one line is left."""
    load = import_extra("sklearn.datasets", "Reading svmlight files").load_svmlight_file
    try:
        X, y = load(io.BytesIO("".join(lines).encode()), zero_based=True)
        if np.isfinite(X.data).all() and np.isfinite(y).all():
            return X, y
        fault = "a value is NaN or infinite"
    except OverflowError:
        fault = "an index is above 2,147,483,647"
    except ValueError as error:
        fault = str(error)[:100]
    if len(lines) > 1:
        half = len(lines) // 2
        _parse_block(path, lines[:half], first_line)
        _parse_block(path, lines[half:], first_line + half)
    reason = f"expected 'target index:value ...', but found {quoted(lines[0].strip())}: {fault}"
    raise FileFormatError(path, reason, first_line)
