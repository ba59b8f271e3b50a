"""The lasso and its relatives, on one working-set engine."""

from nonsmooth_jax.models.result import ModelResult
from nonsmooth_jax.models.smooth import group_lasso, lasso, multitask_lasso, sparse_logistic

__all__ = ["ModelResult", "group_lasso", "lasso", "multitask_lasso", "sparse_logistic"]
