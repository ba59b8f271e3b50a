"""Choosing the penalty. A fold is the whole problem with some sample weights set to zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nonsmooth_jax.core.batching import sequential_on_cpu
from nonsmooth_jax.core.checks import is_concrete, require
from nonsmooth_jax.core.derivatives import undefined_derivative
from nonsmooth_jax.core.result import Status
from nonsmooth_jax.core.types import Array, ArrayLike, Scalar
from nonsmooth_jax.models import engine
from nonsmooth_jax.models.compilation import compiled
from nonsmooth_jax.models.fitting import Limits, fit, limits, reported, solve_smooth
from nonsmooth_jax.models.inputs import Inputs
from nonsmooth_jax.models.losses import Logistic, Loss
from nonsmooth_jax.models.path import Grid, at_penalty, follow, plan_path
from nonsmooth_jax.models.penalties import L1
from nonsmooth_jax.models.problem import Offsets, Problem
from nonsmooth_jax.models.result import CrossValidationResult


def lasso_cv(
    X: Any,
    y: ArrayLike,
    lams: ArrayLike = None,
    *,
    folds: Any = 5,
    loss: str = "squared",
    num_lams: int = 100,
    min_ratio: Scalar = 0.01,
    l2: ArrayLike = 0.0,
    penalty_weights: ArrayLike = None,
    sample_weight: ArrayLike = None,
    fit_intercept: bool = False,
    positive: bool = False,
    tol: Scalar | None = None,
    max_steps: int | None = None,
) -> CrossValidationResult:
    """Choose `lam` by cross-validation, with the folds solved as a batch, and fit all the rows.

    In a fold, the penalties are scaled by its share of the sample weight, so that they bear the
    same proportion to the loss. The status is `CONVERGED` only if every fit converged.

    `folds` is a number, to which the rows are dealt in turn (class by class for the logistic
    loss); or a label from 0 for each row; or a pair of boolean arrays `(train, test)`, each of
    shape `(folds, rows)`. The other arguments are those of `lasso_path`.

    Examples:
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(size=(30, 5))
        >>> best = lasso_cv(X, X[:, 1], [100.0, 10.0, 1.0], folds=3)
        >>> print(best.lam, np.flatnonzero(best.x))
        1.0 [1]
    """
    inputs = Inputs(X, y)
    smooth = inputs.smooth_loss(loss, sample_weight)
    train, test = (smooth.weights * mask for mask in _masks(inputs, smooth, folds))
    inputs.demand(
        (train.sum(axis=1) > 0) & (test.sum(axis=1) > 0),
        "folds must each leave some weighted rows to train on, and some to validate on",
    )
    penalty = L1(inputs.thresholds(1.0, penalty_weights), None, bool(positive))
    problem, grid = plan_path(inputs, smooth, penalty, fit_intercept, lams, num_lams, min_ratio, l2)
    stop = limits(problem, tol, max_steps)
    losses, statuses, lam, l2 = _validate(problem, grid, train, test, stop)
    best = fit(solve_smooth, at_penalty(problem, lam, l2), None, stop)
    best = best.replace(status=jnp.maximum(best.status, jnp.max(statuses)))
    result = CrossValidationResult(
        **vars(best),
        lam=lam,
        lams=jnp.asarray(grid[0]),
        validation_loss=losses,
        fold_status=statuses,
    )
    return reported("lasso_cv", problem, result)


def _masks(inputs: Inputs, loss: Loss, folds: Any) -> tuple[Any, Any]:
    """Each fold's training rows and its validation rows."""
    rows = inputs.samples
    if isinstance(folds, tuple) and len(folds) == 2 and inputs.ndim(folds[0]) == 2:
        train, test = (inputs.array("folds", mask, (len(folds[0]), rows)) != 0 for mask in folds)
        return train, test
    require(is_concrete(folds), "folds must be a number, concrete labels, or a pair of masks")
    if np.ndim(folds):
        labels = inputs.non_negative("folds", folds, (rows,))
        require(labels % 1 == 0, "folds must hold a whole number for each row")
        test = np.unique(labels)[:, None] == np.asarray(labels)[None]
        return ~test, test
    require(
        isinstance(folds, int | np.integer) and 2 <= folds <= rows,
        f"folds must be a whole number from 2 to the {rows} rows, but is {folds}",
    )
    turn: ArrayLike = np.arange(rows)
    if isinstance(loss, Logistic):
        positive = loss.targets > 0
        turn = positive * positive.cumsum() + ~positive * (positive.sum() + (~positive).cumsum())
    test = (turn % folds)[None] == np.arange(folds)[:, None]
    return ~test, test


@compiled
def _validate(problem: Problem, grid: Grid, train: Array, test: Array, stop: Limits) -> tuple:
    """Each fold's losses and statuses, and the best l1 and ridge penalties."""
    # Dealing the folds out to devices would give each a copy of a sharded matrix.
    one_fold = _one_fold if problem.plan.on_mesh else sequential_on_cpu(_one_fold)
    solve = jax.vmap(one_fold, (None, None, 0, 0, None))
    losses, statuses = solve(*jax.lax.stop_gradient((problem, grid, train, test, stop)))
    losses = undefined_derivative(losses, (problem, grid, train, test))
    best = jnp.argmin(jnp.mean(losses, axis=0))
    return losses, statuses, *jax.tree.map(lambda penalties: penalties[best], grid)


def _one_fold(problem: Problem, grid: Grid, train: Array, test: Array, stop: Limits) -> tuple:
    share = jnp.sum(train) / jnp.sum(problem.loss.weights)

    def score(own: Problem, outcome: engine.Outcome, _: Offsets) -> tuple[Array, Array]:
        errors = own.loss.terms(outcome.point.predictions) * (2 if own.loss.quadratic else 1)
        mean = jnp.sum(test * errors) / jnp.sum(test)
        return jnp.where(outcome.status == Status.NONFINITE, jnp.nan, mean), outcome.status

    fold = problem.replace(loss=problem.loss.replace(weights=train))
    return follow(fold, jax.tree.map(lambda penalties: share * penalties, grid), None, stop, score)
