"""How a method becomes an optax transformation, and how it speaks to `minimize`."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.checks import is_concrete
from nonsmooth_jax.core.struct import Struct
from nonsmooth_jax.core.types import Array, PyTree, Scalar


class Report(NamedTuple):
    """What the latest step established. It is the field `report` of a method's state.

    Write `F` for the whole objective and `x` for the point offered. A field is `None`, from
    `init` on, if the method never has it. The fields are part of every checkpoint: never rename
    them, and put anything new in `extras`.

    Attributes:
        point: The point offered. `None` means the `params` of the latest update.
        objective: `F(x)`. `None` means the `value` of the latest update. NaN ends the run.
        infeasibility: The relative violation of the constraints at `x`: zero if feasible, and
            `inf` if `x` must not be the answer. At most `tol` counts as feasible.
        lower_bound: A true bound on the optimum.
        stationarity: With `cut_error`, says that for every feasible `y`,
            `F(y) >= F(x) - cut_error - stationarity * ‖y - x‖`.
        cut_error: See `stationarity`.
        movement: How far all the iterates moved, relative to their size, where that is more than
            the movement of `params`.
        status: `RUNNING`, or a `Status` other than `CONVERGED`, which only `minimize` awards.
        multipliers: What becomes `Result.dual`.
        target: Where the next evaluation belongs; after `init`, where the first does. Adding an
            update rounds, which could leave a constraint, so `minimize` snaps to this point.
        extras: Further named arrays. With `proved`, the method applies a stricter test than that
            of `minimize` to the best point so far, and `minimize` awaits its verdict.
    """

    point: PyTree = None
    objective: Array | None = None
    infeasibility: Array | None = None
    lower_bound: Array | None = None
    stationarity: Array | None = None
    cut_error: Array | None = None
    movement: Array | None = None
    status: Array | None = None
    multipliers: PyTree = None
    target: PyTree = None
    extras: dict[str, Any] | None = None


class Query(NamedTuple):
    """The oracle's answer at `params`.

    Attributes:
        params: The point.
        direction: The incoming updates, which earlier links of a chain may have changed.
        grad: The oracle's own subgradient. Certificates use this one.
        value: The function's value, or NaN if the caller gave none.
        value_fn: The function, if the caller gave it.
        has_value: Whether the caller gave a value. If not, nobody wants a certificate.
        violation: If given and positive, `params` is outside the function's domain by this much,
            and `grad` is the normal of a feasibility cut. Only cut-based methods read it.
        value_error: If given, the function may be this far above `value`, which with `grad` still
            makes a minorant. Only cut-based methods read it.
    """

    params: PyTree
    direction: PyTree
    grad: PyTree
    value: Array
    value_fn: Callable[[PyTree], Array] | None
    has_value: bool
    violation: Array | None = None
    value_error: Array | None = None


class Term(NamedTuple):
    """A term `function(operator @ x)` that a method adds to the objective.

    The multiplier is its subgradient at the solution. `None` means the identity for the operator,
    and, in a lone term, minus the gradient for the multiplier. A nonconvex term also needs the
    step at which the solution is a fixed point of its prox.
    """

    function: Any
    operator: Any = None
    multiplier: PyTree = None
    step: Array | None = None


class Method(Struct):
    """A method's hyperparameters, with its `init` and `step`.

    The state is a NamedTuple with a field `report`.
    """

    name: ClassVar[str]

    @property
    def convex(self) -> bool:
        """Whether every penalty that it holds is convex."""
        return all(getattr(field, "convex", True) for field in vars(self).values())

    def init(self, params: PyTree) -> Any:
        """The first state."""
        raise NotImplementedError

    def step(self, state: Any, query: Query) -> tuple[PyTree, Any]:
        """The next `params`, and the next state."""
        raise NotImplementedError

    def needs(self) -> tuple[str, ...]:
        """Which of the extra arguments `value` and `value_fn` the caller must give."""
        return ()

    def terms(self, state: Any, x: PyTree) -> list[Term] | None:
        """What is minimised beside the function, for derivatives at `x`; `None` if unknown."""
        return None

    def region(self) -> tuple[Any, Any] | None:
        """A black-box method's set and inequalities, for the optimal value's derivative."""
        return None

    def as_transformation(self) -> optax.GradientTransformationExtraArgs:
        """The optax form. It is a pytree, so new numbers cause no retracing."""
        # Flax NNX refuses an optimizer that holds arrays, but lets plain numbers through.
        plain = jax.tree.map(_as_number, self)
        return optax.GradientTransformationExtraArgs(Partial(_init, plain), Partial(_update, plain))


def _as_number(leaf: Any) -> Any:
    return leaf.item() if getattr(leaf, "shape", None) == () and is_concrete(leaf) else leaf


def _as_arrays(pytree: PyTree) -> PyTree:
    return jax.tree.map(jnp.asarray, pytree)


def _init(method: Method, params: PyTree) -> Any:
    return _as_arrays(method).init(_as_arrays(params))


def _update(
    method: Method,
    updates: PyTree,
    state: Any,
    params: PyTree = None,
    *,
    value: Array | None = None,
    grad: PyTree = None,
    value_fn: Callable[[PyTree], Array] | None = None,
    violation: Array | None = None,
    value_error: Array | None = None,
    **_ignored: Any,
) -> tuple[PyTree, Any]:
    if isinstance(value_fn, _Inquiry):
        value_fn.found.append(method)
        return updates, state
    given = {"params": params, "value": value, "value_fn": value_fn}
    missing = [name for name in ("params", *method.needs()) if given[name] is None]
    if missing:
        raise ValueError(f"{method.name} needs {' and '.join(missing)} in each call of update")
    method, params = _as_arrays((method, params))
    # Under `optax.masked` the method sees some leaves only, and can prove nothing of the whole.
    partial_view = grad is not None and not tree.same_structure(grad, updates)
    query = Query(
        params,
        direction=updates,
        grad=updates if grad is None or partial_view else grad,
        value=jnp.asarray(jnp.nan if value is None else value, tree.dtype(params)),
        value_fn=value_fn,
        has_value=value is not None,
        violation=violation,
        value_error=value_error,
    )
    target, moved = method.step(state, query)
    if partial_view:
        unproved = {"lower_bound": -jnp.inf, "stationarity": jnp.inf}
        unproved = {k: v for k, v in unproved.items() if getattr(moved.report, k) is not None}
        moved = moved._replace(report=moved.report._replace(**unproved))
    if not method.convex and moved.report.stationarity is not None:
        # A zero would claim a global minimum, and with it a gap.
        floor = jnp.finfo(query.value.dtype).tiny
        stationarity = jnp.maximum(moved.report.stationarity, floor)
        moved = moved._replace(report=moved.report._replace(stationarity=stationarity))
    moved = jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), moved, state)
    return jax.tree.map(lambda new, old: (new - old).astype(old.dtype), target, params), moved


def find_states(state: PyTree) -> list[Any]:
    """The states of our methods inside any optimizer's state, outermost only."""

    def reports(node: Any) -> bool:
        return isinstance(getattr(node, "report", None), Report)

    return [node for node in jax.tree.leaves(state, is_leaf=reports) if reports(node)]


def with_tolerance(state: PyTree, tol: Scalar) -> PyTree:
    """Tell the methods that prove their own answer how accurate it must be."""

    def listens(node: Any) -> bool:
        return hasattr(node, "report") and hasattr(node, "tolerance")

    def tell(node: Any) -> Any:
        if not listens(node):
            return node
        return node._replace(tolerance=jnp.asarray(tol, node.tolerance.dtype))

    return jax.tree.map(tell, state, is_leaf=listens)


class _Inquiry:
    """A `value_fn` that our methods answer by naming themselves, instead of stepping."""

    def __init__(self, value_fn: Callable[[PyTree], Array]) -> None:
        self.value_fn = value_fn
        self.found: list[Method] = []

    def __call__(self, params: PyTree) -> Array:
        return self.value_fn(params)


def own_method(optimizer: optax.GradientTransformation) -> Method | None:
    """The method that an optimizer is, if it is one of ours and nothing wraps it."""
    if getattr(optimizer.update, "func", None) is _update:
        return optimizer.update.args[0]  # type: ignore[attr-defined]
    return None


def find_method(
    optimizer: optax.GradientTransformationExtraArgs,
    state: PyTree,
    params: PyTree,
    value_fn: Callable[[PyTree], Array],
) -> Method | None:
    """The one method of ours inside an optimizer, where `chain` hides it in a closure.

    Derivatives need its penalty as an object, and objects in the state would spoil checkpoints.
    """
    if (own := own_method(optimizer)) is not None:
        return own
    inquiry, zero = _Inquiry(value_fn), tree.zeros_like(params)
    value = jnp.zeros((), tree.dtype(params))
    optimizer.update(zero, state, params, value=value, grad=zero, value_fn=inquiry)
    return inquiry.found[0] if len(inquiry.found) == 1 else None


def scalar(params: PyTree, value: Scalar) -> Array:
    """A number for a state, in the precision that goes with `params`."""
    return jnp.full((), value, tree.dtype(params))
