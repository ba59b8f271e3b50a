"""Which derivatives the result of `minimize` has."""

import functools
from typing import Any

import jax
import optax

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.derivatives import tangent_of, undefined_derivative
from nonsmooth_jax.core.result import Result
from nonsmooth_jax.core.tracing import Hoisted
from nonsmooth_jax.core.types import Array, PyTree
from nonsmooth_jax.driver import implicit
from nonsmooth_jax.methods.protocol import Term, find_method, find_states


def attach_derivatives(
    result: Result,
    objective: Hoisted,
    optimizer: optax.GradientTransformationExtraArgs,
    state: PyTree,
    inputs: PyTree,
) -> Result:
    """Give a result that was computed without derivatives its implicit ones, or NaN.

    `inputs` are all the values that the run depended on.
    """
    undefined = undefined_derivative(result, inputs)
    terms = _find_terms(optimizer, state, result.x, objective)
    if terms is None:
        return undefined
    problem, solution = implicit.split_terms(objective, terms, result.x)
    x, value = _smooth_answer(problem, solution, result.success, (undefined.x, undefined.value))
    return undefined.replace(x=x, value=value)


def _find_terms(
    optimizer: optax.GradientTransformationExtraArgs, state: PyTree, x: PyTree, objective: Hoisted
) -> list[Term] | None:
    states = find_states(state)
    if not states:
        return []
    method = find_method(optimizer, state, x, objective)
    return None if method is None else method.terms(states[0], x)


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
