"""The problems of the sparse-model benchmarks, and gaps that are computed outside every solver."""

import numpy as np
import scipy.signal
import scipy.sparse
import scipy.special

GENES = ("colon", "leukemia", "prostate", "riboflavin")
TEXTS = ("news20", "reuters", "imdb5k", "a9a", "w8a")


def synthetic(samples=2000, features=10_000, nonzeros=100, seed=0):
    """Gaussian columns with AR(0.6) correlation, and a signal-to-noise ratio of 3."""
    rng = np.random.default_rng(seed)
    X = scipy.signal.lfilter([0.8], [1, -0.6], rng.normal(size=(samples, features)), axis=1)
    w = np.zeros(features)
    w[rng.choice(features, nonzeros, replace=False)] = rng.normal(size=nonzeros)
    signal, noise = X @ w, rng.normal(size=samples)
    return X, signal + noise * np.linalg.norm(signal) / (3 * np.linalg.norm(noise))


def dense_problem(data, name):
    """Centred columns of unit norm, in the column order that the peers want, and a centred y."""
    if name == "synthetic":
        X, y = synthetic()
    else:
        with np.load(data / "regression" / f"{name}.npz") as stored:
            X, y = stored["X"].astype(float), stored["y"].astype(float)
    X -= X.mean(axis=0)
    return np.asfortranarray(X / np.linalg.norm(X, axis=0)), y - y.mean()


def text_problem(data, name, *, normalise=True):
    """A CSC matrix, with columns of unit norm or as the file has them, and labels of ±1."""
    from sklearn.datasets import load_svmlight_file

    X, y = load_svmlight_file(str(data / "text" / f"{name}.svm.gz"))
    X = X.tocsc()
    if normalise:
        X.data /= np.repeat(np.sqrt(np.asarray(X.power(2).sum(axis=0)).ravel()), np.diff(X.indptr))
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return X, y


def lasso_gap(X, y, lam, w):
    """The duality gap of the rescaled residual, as a share of the loss at zero.

    With several penalties, `w` has a row for each.
    """
    residual = y - (X @ w.T).T
    dual = residual / np.maximum(1, np.abs(X.T @ residual.T).max(axis=0) / lam)[..., None]
    value = np.sum(residual**2, axis=-1) / 2 + lam * np.abs(w).sum(axis=-1)
    return (value - dual @ y + np.sum(dual**2, axis=-1) / 2) / (y @ y / 2)


def logistic_gap(X, y, lam, w):
    """The same for the logistic loss."""
    margins = y * (X @ w)
    errors = scipy.special.expit(-margins)
    dual = errors / max(1, np.abs(X.T @ (y * errors)).max() / lam)
    value = np.logaddexp(0, -margins).sum() + lam * np.abs(w).sum()
    bound = (scipy.special.entr(dual) + scipy.special.entr(1 - dual)).sum()
    return (value - bound) / (len(y) * np.log(2))
