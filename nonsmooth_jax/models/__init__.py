"""The lasso and its relatives, on one working-set engine."""

from nonsmooth_jax.models.cross_validation import lasso_cv
from nonsmooth_jax.models.kinked import basis_pursuit, quantile_regression, svm
from nonsmooth_jax.models.path import lambda_max, lasso_path
from nonsmooth_jax.models.result import CrossValidationResult, ModelResult, PathResult
from nonsmooth_jax.models.smooth import group_lasso, lasso, multitask_lasso, sparse_logistic

__all__ = [
    "CrossValidationResult",
    "ModelResult",
    "PathResult",
    "basis_pursuit",
    "group_lasso",
    "lambda_max",
    "lasso",
    "lasso_cv",
    "lasso_path",
    "multitask_lasso",
    "quantile_regression",
    "sparse_logistic",
    "svm",
]
