"""What the sparse models return."""

from typing import Any

import jax.numpy as jnp

from nonsmooth_jax.core.checks import require
from nonsmooth_jax.core.result import Result
from nonsmooth_jax.core.types import Array
from nonsmooth_jax.linalg.convert import as_operator
from nonsmooth_jax.models.design import OperatorDesign


class ModelResult(Result):
    """A fitted linear model.

    Attributes:
        x: The coefficients, of shape `(features,)`, or `(features, tasks)` for a multi-task model.
        intercept: Zero unless it was fitted. A multi-task model has one for each task.
        dual: The feasible dual point behind `gap`, shaped like `y`. At the solution it is minus
            the gradient of the loss in the predictions: for the lasso, the weighted residual.
        steps: How many working sets were solved.
    """

    intercept: Array

    def predict(self, X: Any) -> Array:
        """`X @ x + intercept`, for dense or sparse `X`. For a classifier, the sign is the class.

        A path or a batch gives one row of predictions for each of its members.
        """
        design = OperatorDesign(as_operator(X, name="X"))
        tasks = self.intercept.ndim > self.value.ndim
        w = self.x.mT if tasks else self.x
        require(
            design.shape[1] == w.shape[-1],
            f"X has {design.shape[1]} columns, but the model has {w.shape[-1]} features",
        )
        predictions = design.matvec(w) + jnp.expand_dims(self.intercept, -1)
        return predictions.mT if tasks else predictions


class PathResult(ModelResult):
    """Models for a sequence of penalties. Every field has a leading axis that runs over `lams`."""

    lams: Array


class CrossValidationResult(ModelResult):
    """The model for the penalty that validated best, fitted to all the rows.

    Attributes:
        lam: That penalty.
        lams: The penalties that were tried.
        validation_loss: Of shape `(folds, penalties)`: the weighted mean, over the held-out rows,
            of the squared error or of the log loss.
        fold_status: The status of each of those fits.
    """

    lam: Array
    lams: Array
    validation_loss: Array
    fold_status: Array
