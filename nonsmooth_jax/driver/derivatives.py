"""Which derivatives the result of `minimize` has."""

import functools
from typing import Any

import jax
import optax

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.derivatives import tangent_of, undefined_derivative
from nonsmooth_jax.core.tracing import Hoisted
from nonsmooth_jax.core.types import Array, PyTree, Scalar
from nonsmooth_jax.driver import implicit
from nonsmooth_jax.driver.optimal_value import Problem, optimal_value
from nonsmooth_jax.driver.result import MinimizeResult
from nonsmooth_jax.methods.protocol import find_method, find_states


def attach_derivatives(
    result: MinimizeResult,
    objective: Hoisted,
    optimizer: optax.GradientTransformationExtraArgs,
    state: PyTree,
    inputs: PyTree,
    tol: Scalar,
) -> MinimizeResult:
    """Give a result that was computed without derivatives its implicit ones, or NaN.

    `inputs` are all the values that the run depended on.
    """
    undefined = undefined_derivative(result, inputs)
    states = find_states(state)
    method = find_method(optimizer, state, result.x, objective) if states else None
    if method is not None and (region := method.region()) is not None:
        constraint, inequalities = region
        hoisted = None if inequalities is None else Hoisted(inequalities, result.x)
        whole = Problem(objective, hoisted, constraint)
        value = optimal_value(whole, result.x, result.value, result.success, tol)
        undefined = undefined.replace(value=value)
    terms = method.terms(states[0], result.x) if method else (None if states else [])
    if terms is None:
        return undefined
    problem, solution = implicit.split_terms(objective, terms, result.x)
    x, value = _smooth_answer(problem, solution, result.success, (undefined.x, undefined.value))
    return undefined.replace(x=x, value=value)


@jax.custom_jvp
def _smooth_answer(
    problem: implicit.Problem, solution: implicit.Solution, converged: Array, answer: PyTree
) -> PyTree:
    """The `(x, value)` given, with implicit derivatives where they hold and its own elsewhere.

    Being a rule, this costs nothing unless a derivative is taken.
    """
    return answer


@functools.partial(_smooth_answer.defjvp, symbolic_zeros=True)
def _smooth_answer_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    problem, solution, converged, (_, value) = primals

    def answer(varied: implicit.Problem) -> tuple[PyTree, Array]:
        moving = implicit.solution_of(varied, solution)
        return moving.x, implicit.value_of(varied, moving, jax.lax.stop_gradient(value))

    holds = implicit.has_derivatives(problem, solution, converged)
    change = tangent_of(answer, problem, tangents[0])
    otherwise = tangent_of(lambda given: given, primals[3], tangents[3])
    return _smooth_answer(*primals), tree.where(holds, change, otherwise)
