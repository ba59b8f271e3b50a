"""Sparse logistic regression with scikit-learn's names and scaling."""

from typing import Any, Self

import numpy as np
import scipy.special
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from nonsmooth_jax import models
from nonsmooth_jax.interop.fitting import LinearModel, Samples, check_range


class SparseLogisticRegression(ClassifierMixin, LinearModel):
    """Minimises `C * (summed log loss) + l1_ratio * ‖w‖₁ + (1 - l1_ratio) * ‖w‖² / 2`.

    The intercept is not penalised. With more than two classes, each is fitted against the rest and
    the probabilities are normalised, as by `OneVsRestClassifier(LogisticRegression(...))`.

    Args:
        C: The inverse of the penalty.
        l1_ratio: The share of the penalty that is l1.
        fit_intercept: Whether to fit an intercept.
        class_weight: "balanced", or a dict from class to weight.
        max_iter: The most outer steps of the solver.
        tol: The duality gap to reach, relative to the objective.
        warm_start: Start from the last fit.

    Attributes:
        classes_: The sorted labels.
        coef_: One row for two classes, and otherwise one for each class.
        intercept_: The intercept of each row.
        dual_gap_: For each row, a bound on how far the objective is above its minimum.
        n_iter_: The outer steps taken for each row.
    """

    def __init__(
        self,
        C: float = 1.0,
        *,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        class_weight: Any = None,
        max_iter: int = 1000,
        tol: float = 1e-6,
        warm_start: bool = False,
    ) -> None:
        self.C = C
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit dense or sparse `X` to labels of any kind."""
        check_range("C", self.C, strict=True)
        check_range("l1_ratio", self.l1_ratio, 1)
        X, y = self._check_data(X, y)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        samples = self._weighted_by_class(Samples.padded(X, sample_weight), y, classes, codes)
        positives = range(len(classes)) if len(classes) > 2 else [1]
        starts = self._starts(samples, len(positives), self.warm_start)
        lam, l2 = self.l1_ratio / self.C, (1 - self.l1_ratio) / self.C
        results = [
            self._solve(models.sparse_logistic, samples, codes == positive, lam, l2=l2, x0=x0)
            for positive, x0 in zip(positives, starts, strict=True)
        ]
        self.classes_ = classes
        self.coef_ = np.array([result.x for result in results])
        self.intercept_ = np.array([result.intercept for result in results])
        self.dual_gap_ = self.C * np.array([result.gap for result in results])
        self.n_iter_ = np.array([max(int(result.steps), 1) for result in results])
        return self

    def _weighted_by_class(
        self, samples: Samples, y: np.ndarray, classes: np.ndarray, codes: np.ndarray
    ) -> Samples:
        given = samples.weights[: len(y)]
        factors = compute_class_weight(self.class_weight, classes=classes, y=y, sample_weight=given)
        weights = given * np.nan_to_num(factors)[codes]
        if np.unique(codes[weights > 0]).size < 2:
            raise ValueError("y must have at least two classes with weight, but has one class")
        return samples._replace(weights=samples.pad_rows(weights))

    def decision_function(self, X: Any) -> np.ndarray:
        """The log odds of the second class, or of each class against the rest."""
        scores = self._linear_predictor(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of each class's probability."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            scores = np.column_stack([-scores, scores])
        return scipy.special.log_softmax(scipy.special.log_expit(scores), axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]
