"""What `minimize` and `lagrangian_dual` return."""

import dataclasses

from nonsmooth_jax.core.result import Result
from nonsmooth_jax.core.types import Array, PyTree


class MinimizeResult(Result):
    """A `Result` that also says `f(y) >= value - cut_error - stationarity * ‖y - x‖` if feasible.

    Attributes:
        stationarity: The norm of the aggregate subgradient; `inf` where there is none.
        cut_error: Its linearisation error.
        subgradient: The aggregate subgradient itself, from a method that keeps cuts.
        nonconvex: Whether such a method saw a cut above the function. Nothing is then proved.
    """

    _: dataclasses.KW_ONLY
    stationarity: Array
    cut_error: Array
    subgradient: PyTree = None
    nonconvex: Array


class LagrangianResult(Result):
    """A `Result` whose `x` is a recovered primal point, and whose `dual` gave the best bound.

    Attributes:
        lower_bound: The greatest value of the dual function, which the optimum is at least.
        infeasibility: The largest violation of a constraint at `x`.
    """

    _: dataclasses.KW_ONLY
    lower_bound: Array
    infeasibility: Array
