"""What the scikit-learn estimators share: checked and padded data, and a call to a solver."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from nonsmooth_jax.core.result import ConvergenceWarning, Status

_SMALLEST_ROWS, _SMALLEST_COLUMNS = 64, 16
# Up to this many cells, sparse data is cheaper dense than with a compilation of its own.
_LARGEST_MADE_DENSE = 2**16


class Samples(NamedTuple):
    """Data whose shape is one of a few, since every new shape is compiled anew.

    The added rows have no weight, and the added columns are zero, so neither changes the model.

    Attributes:
        X: The padded features.
        weights: The padded sample weights.
        shape: The shape before padding.
    """

    X: Any
    weights: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def padded(cls, X: Any, sample_weight: Any) -> "Samples":
        """Check the weights, and pad."""
        weights = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
        rows, columns = _bucket(X.shape[0], _SMALLEST_ROWS), _bucket(X.shape[1], _SMALLEST_COLUMNS)
        if scipy.sparse.issparse(X) and rows * columns <= _LARGEST_MADE_DENSE:
            X = X.toarray()
        if scipy.sparse.issparse(X):
            larger = scipy.sparse.csc_array(X, copy=True)
            larger.resize(rows, columns)
        else:
            larger = np.pad(X, [(0, rows - X.shape[0]), (0, columns - X.shape[1])])
        return cls(larger, np.pad(weights, (0, rows - X.shape[0])), X.shape)

    def pad_rows(self, values: np.ndarray) -> np.ndarray:
        """Extend the last axis, which runs over the samples, with zeros."""
        added = [(0, 0)] * (values.ndim - 1) + [(0, self.X.shape[0] - self.shape[0])]
        return np.pad(values, added)


def _bucket(size: int, smallest: int) -> int:
    """A power of two while padding is cheaper than memory, and then at most an eighth more."""
    power = 1 << (size - 1).bit_length()
    step = power if power <= 512 else power // 16
    return max(smallest, -(-size // step) * step)


class LinearModel(BaseEstimator):
    """The base of the estimators."""

    fit_intercept: bool
    max_iter: int
    tol: float
    coef_: np.ndarray
    intercept_: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _check_data(self, X: Any, y: Any, **options: Any) -> tuple[Any, np.ndarray]:
        check_range("tol", self.tol)
        if not (isinstance(self.max_iter, numbers.Integral) and self.max_iter > 0):
            raise ValueError(f"max_iter must be a positive integer, but is {self.max_iter!r}")
        return validate_data(self, X, y, accept_sparse="csc", dtype=np.float64, **options)

    def _linear_predictor(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        return X @ self.coef_.T + self.intercept_

    def _solve(
        self,
        solver: Callable[..., Any],
        samples: Samples,
        y: np.ndarray,
        *args: Any,
        **options: Any,
    ) -> Any:
        """Call a solver in float64, and return its result in NumPy arrays without the padding."""
        quiet = warnings.catch_warnings(action="ignore", category=ConvergenceWarning)
        with jax.enable_x64(True), quiet:
            result = solver(
                samples.X,
                samples.pad_rows(y.astype(np.float64)),
                *args,
                sample_weight=samples.weights,
                fit_intercept=bool(self.fit_intercept),
                tol=float(self.tol),
                max_steps=int(self.max_iter),
                **options,
            )
            result = jax.device_get(result)
        if (status := Status(int(result.status))) != Status.CONVERGED:
            text = f"{type(self).__name__} did not converge ({status.name}). {status.message}"
            warnings.warn(text, exceptions.ConvergenceWarning, stacklevel=3)
        return result.replace(x=np.array(result.x[: samples.shape[1]]))

    def _starts(self, samples: Samples, count: int, warm: bool) -> np.ndarray:
        """A padded start for each of `count` targets: the last fit, if it is wanted and fits."""
        starts = np.zeros((count, samples.X.shape[1]))
        previous = np.atleast_2d(getattr(self, "coef_", []))
        if warm and previous.shape == (count, samples.shape[1]):
            starts[:, : samples.shape[1]] = previous
        return starts


def check_range(name: str, value: Any, upper: float = np.inf, *, strict: bool = False) -> None:
    """Refuse a parameter outside [0, upper], or if `strict`, outside (0, upper)."""
    finite = isinstance(value, numbers.Real) and np.isfinite(float(value))
    if not (finite and (0 < value < upper if strict else 0 <= value <= upper)):
        interval = f"(0, {upper})" if strict else f"[0, {upper}]"
        raise ValueError(f"{name} must be a finite number in {interval}, but is {value!r}")
