"""What the LP solvers return."""

import dataclasses
from typing import NamedTuple

from nonsmooth_jax.core.result import Result
from nonsmooth_jax.core.types import Array


class LPResult(Result):
    """The answer to a linear program. Everything is measured on the model as it was given.

    `x` meets its bounds exactly. `dual` is the derivative of the optimal value in each row's
    active side, as in SciPy and HiGHS. `gap` is the distance between the primal and the dual
    objective, and `inf` while `dual` is not feasible to the tolerance.

    Attributes:
        reduced_costs: `c - Aᵀ dual`, the derivative of the value in each variable's active bound.
        primal_residual: The Euclidean norm of the rows' violations.
        dual_residual: The Euclidean norm of the reduced costs that no bound accounts for.
        primal_ray: If `UNBOUNDED`, a direction from `x` that stays feasible and improves the
            objective. Otherwise zero.
        dual_ray: If `INFEASIBLE`, a Farkas vector y, positive on rows' lower sides and negative on
            their upper sides, for which no x within its bounds makes `y·Ax` as large as those
            sides require. Otherwise zero, and also where two bounds cross, which is proof enough.
    """

    _: dataclasses.KW_ONLY
    reduced_costs: Array
    primal_residual: Array
    dual_residual: Array
    primal_ray: Array
    dual_ray: Array


class Answer(NamedTuple):
    """What one method found for a minimisation, before it is measured for the user."""

    x: Array
    y: Array
    status: Array
    steps: Array
    primal_ray: Array
    dual_ray: Array
    history: dict[str, Array] | None = None


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended `solve_lp`. The attribute `result` holds the best point so far."""

    def __init__(self, result: LPResult) -> None:
        super().__init__()
        self.result = result
