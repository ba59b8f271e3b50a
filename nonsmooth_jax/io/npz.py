"""Dense or sparse data in NumPy's npz format. Nothing is ever unpickled."""

import io
import tokenize
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from nonsmooth_jax.io.dataset import Dataset, Numbers, find_name
from nonsmooth_jax.io.errors import FileFormatError, Path, quoted
from nonsmooth_jax.io.source import DECOMPRESSION_ERRORS, Limits, check_limit

_DAMAGE = (
    *DECOMPRESSION_ERRORS, ValueError, TypeError, LookupError, ArithmeticError, AttributeError,
    RuntimeError, SyntaxError, tokenize.TokenError, zipfile.BadZipFile,
)  # fmt: skip
_SPARSE_PARTS = {"format", "shape", "data"}


def parse_npz(path: Path, data: bytes, target: str, labels: bool, limits: Limits) -> Dataset:
    """Read `X` or the arrays of `scipy.sparse.save_npz`, the target, and any `feature_names`."""
    if not data.startswith(b"PK"):
        raise FileFormatError(path, "this is not an npz file, as numpy.savez writes them")
    try:
        return _read_archive(path, data, target, labels, limits)
    except FileFormatError:
        raise
    except _DAMAGE as error:
        raise FileFormatError(path, f"the npz file is damaged ({error})") from None


def _read_archive(path: Path, data: bytes, target: str, labels: bool, limits: Limits) -> Dataset:
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        size = sum(member.file_size for member in archive.zip.infolist())
        check_limit(path, limits, "decompressed_bytes", size)
        y = _load(path, archive, target)
        sparse = _SPARSE_PARTS.issubset(archive.files)
        X = _load_sparse(path, archive, data, limits) if sparse else _load(path, archive, "X")
        if X.ndim != 2 or 0 in X.shape:
            raise FileFormatError(path, f"X must have rows and columns, but has shape {X.shape}")
        check_limit(path, limits, "dimension", max(X.shape))
        if y.shape not in ((X.shape[0],), (X.shape[0], 1)):
            raise FileFormatError(path, f"X has shape {X.shape}, but {target} has shape {y.shape}")
        names = _feature_names(path, archive, X.shape[1])
    named = labels and y.dtype.kind in "US"
    y = y.ravel().astype(str) if named else _as_finite(path, target, y.ravel())
    return Dataset(_as_finite(path, "X", X), y, names, target)


def _load(path: Path, archive: Any, wanted: str) -> np.ndarray:
    name = archive.files[find_name(path, archive.files, wanted, "array")]
    try:
        return np.asarray(archive[name])
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise FileFormatError(
            path,
            f"array {quoted(name)} holds pickled objects, which are never loaded. Save numbers or "
            "strings, and a sparse matrix in the layout of scipy.sparse.save_npz",
        ) from None


def _load_sparse(path: Path, archive: Any, data: bytes, limits: Limits) -> Any:
    import scipy.sparse

    check_limit(path, limits, "dimension", int(np.max(archive["shape"])))
    matrix = scipy.sparse.load_npz(io.BytesIO(data))
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # SciPy's compiled loops trust the indices.
    return scipy.sparse.csr_array(matrix)


def _feature_names(path: Path, archive: Any, count: int) -> Sequence[str]:
    if "feature_names" not in archive.files:
        return Numbers(0, count)
    stored = _load(path, archive, "feature_names")
    names = tuple(stored.astype(str).ravel().tolist())
    if len(names) != count or len(set(names)) != count:
        raise FileFormatError(path, f"feature_names must hold {count} different names")
    return names


def _as_finite(path: Path, name: str, array: Any) -> Any:
    if array.dtype.kind not in "biuf":
        raise FileFormatError(path, f"{name} must hold real numbers, but has dtype {array.dtype}")
    array = array.astype(np.float64, copy=False)
    dense = isinstance(array, np.ndarray)
    finite = np.isfinite(array if dense else array.data)
    if not finite.all():
        first = np.unravel_index(np.argmin(finite), finite.shape)
        index = first if dense else [axis[first] for axis in array.tocoo().coords]
        raise FileFormatError(path, f"{name}[{', '.join(map(str, index))}] is NaN or infinite")
    return array
