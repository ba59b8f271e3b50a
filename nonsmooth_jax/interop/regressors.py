"""Regressors with scikit-learn's names and scaling."""

import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.model_selection import check_cv

from nonsmooth_jax import models
from nonsmooth_jax.interop.fitting import LinearModel, Samples, check_range


class _Regressor(RegressorMixin, LinearModel):
    def predict(self, X: Any) -> np.ndarray:
        """`X @ coef_ + intercept_`."""
        return self._linear_predictor(X)

    def _keep(self, result: Any, samples: Samples) -> Self:
        self.coef_, self.intercept_ = result.x, float(result.intercept)
        self.dual_gap_: Any = float(result.gap) / samples.weights.sum()
        self.n_iter_: Any = max(int(result.steps), 1)  # scikit-learn counts from 1.
        return self


class ElasticNet(_Regressor):
    """Minimises `‖y - Xw - b‖² / 2n + alpha * (l1_ratio * ‖w‖₁ + (1 - l1_ratio) * ‖w‖² / 2)`.

    Args:
        alpha: The penalty.
        l1_ratio: The share of it that is l1.
        fit_intercept: Whether to fit `b`.
        positive: Allow no negative coefficient.
        max_iter: The most outer steps of the solver.
        tol: The duality gap to reach, relative to the objective.
        warm_start: Start from the last fit.

    Attributes:
        coef_: `w`, with a row for each target if there are several.
        intercept_: `b`.
        dual_gap_: A bound on how far the objective is above its minimum.
        n_iter_: The outer steps taken.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        positive: bool = False,
        max_iter: int = 1000,
        tol: float = 1e-6,
        warm_start: bool = False,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit dense or sparse `X`. Each column of a two-dimensional `y` is fitted on its own."""
        check_range("alpha", self.alpha)
        check_range("l1_ratio", self.l1_ratio, 1)
        X, y = self._check_data(X, y, y_numeric=True, multi_output=True)
        samples = Samples.padded(X, sample_weight)
        total = samples.weights.sum()
        lam, l2 = (self.alpha * total * share for share in (self.l1_ratio, 1 - self.l1_ratio))
        targets = y.reshape(len(y), -1).T
        starts = self._starts(samples, len(targets), self.warm_start)
        results = [
            self._solve(models.lasso, samples, target, lam, l2=l2, x0=x0, positive=self.positive)
            for target, x0 in zip(targets, starts, strict=True)
        ]
        if len(results) == 1:
            return self._keep(results[0], samples)
        self.coef_ = np.array([result.x for result in results])
        self.intercept_ = np.array([result.intercept for result in results])
        self.dual_gap_ = np.array([result.gap for result in results]) / total
        self.n_iter_ = [max(int(result.steps), 1) for result in results]
        return self


class Lasso(ElasticNet):
    """Minimises `‖y - Xw - b‖² / 2n + alpha * ‖w‖₁`: an `ElasticNet` with `l1_ratio=1`.

    Examples:
        >>> model = Lasso(alpha=0.5).fit([[0], [0], [2], [2]], [10, 10, 14, 14])
        >>> print(model.coef_.round(6), round(model.intercept_, 6))
        [1.5] 10.5
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        max_iter: int = 1000,
        tol: float = 1e-6,
        warm_start: bool = False,
    ) -> None:
        super().__init__(
            alpha,
            l1_ratio=1.0,
            fit_intercept=fit_intercept,
            positive=positive,
            max_iter=max_iter,
            tol=tol,
            warm_start=warm_start,
        )


class LassoCV(_Regressor):
    """A `Lasso` whose `alpha` is chosen by cross-validation.

    Args:
        eps: The ratio of the smallest to the largest `alpha` on the automatic grid.
        alphas: The size of that grid, or the values to try.
        cv: A number of folds (5 by default), a splitter, or pairs of train and test indices.
        fit_intercept: Whether to fit an intercept.
        positive: Allow no negative coefficient.
        max_iter: The most outer steps for each fit.
        tol: The duality gap to reach, relative to the objective.

    Attributes:
        alpha_: The value that was chosen. The attributes of `Lasso` describe the refit at it.
        alphas_: The values that were tried, in decreasing order.
        mse_path_: The validation error for each value and fold.
    """

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        cv: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        max_iter: int = 1000,
        tol: float = 1e-6,
    ) -> None:
        self.eps = eps
        self.alphas = alphas
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.max_iter = max_iter
        self.tol = tol

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Fit dense or sparse `X`. `groups` goes to the splitter."""
        check_range("eps", self.eps, 1, strict=True)
        X, y = self._check_data(X, y, y_numeric=True)
        samples = Samples.padded(X, sample_weight)
        total = samples.weights.sum()
        splits = list(check_cv(self.cv).split(X, y, groups))
        masks = np.zeros((2, len(splits), len(y)), bool)
        for fold, (train, test) in enumerate(splits):
            masks[0, fold, train] = masks[1, fold, test] = True
        result = self._solve(
            models.lasso_cv,
            samples,
            y,
            folds=tuple(samples.pad_rows(masks)),
            positive=self.positive,
            **self._grid(total),
        )
        self.alpha_, self.alphas_ = float(result.lam) / total, result.lams / total
        self.mse_path_ = np.array(result.validation_loss.T)
        return self._keep(result, samples)

    def _grid(self, total: float) -> dict[str, Any]:
        if isinstance(self.alphas, numbers.Integral):
            check_range("alphas", self.alphas, strict=True)
            return {"num_lams": int(self.alphas), "min_ratio": self.eps}
        for alpha in self.alphas:
            check_range("each of alphas", alpha)
        return {"lams": np.sort(np.asarray(self.alphas, np.float64))[::-1] * total}


class QuantileRegressor(_Regressor):
    """Minimises the mean pinball loss of `y - Xw - b`, plus `alpha * ‖w‖₁`.

    Args:
        quantile: The quantile to predict, strictly between 0 and 1.
        alpha: The penalty.
        fit_intercept: Whether to fit `b`.
        max_iter: The most outer steps of the solver.
        tol: The duality gap to reach, relative to the objective.

    The attributes are those of `Lasso`.
    """

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-6,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit dense or sparse `X`."""
        check_range("quantile", self.quantile, 1, strict=True)
        check_range("alpha", self.alpha)
        X, y = self._check_data(X, y, y_numeric=True)
        samples = Samples.padded(X, sample_weight)
        lam = self.alpha * samples.weights.sum()
        result = self._solve(models.quantile_regression, samples, y, lam, quantile=self.quantile)
        return self._keep(result, samples)
