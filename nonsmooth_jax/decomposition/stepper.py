"""Any optax optimizer as the master."""

import jax
import jax.numpy as jnp
import optax

from nonsmooth_jax.core.types import Array, PyTree, Scalar
from nonsmooth_jax.methods.bundle import bundle
from nonsmooth_jax.methods.localization.engine import CutMethod
from nonsmooth_jax.methods.protocol import find_states, own_method, with_tolerance
from nonsmooth_jax.sets import Box

# The master proves its own problem to this part of the tolerance before it is restarted.
_TOLERANCE_SHARE = 0.02


class Stepper:
    """Drives an optimizer, and keeps the prices of inequalities non-negative.

    Args:
        method: The user's master, which works in the user's units; or `None` for the bundle
            method, which works in multiples of `unit`.
        unit: The typical size of each variable.
        nonnegative: Which variables must be, or `None`.
        tol: The tolerance of the whole problem.
    """

    def __init__(
        self,
        method: optax.GradientTransformation | None,
        unit: Array,
        nonnegative: Array | None,
        tol: Scalar,
    ) -> None:
        self.nonnegative = jnp.zeros(len(unit), bool) if nonnegative is None else nonnegative
        self._lower = jnp.where(self.nonnegative, 0, jnp.full_like(unit, -jnp.inf))
        self._unit = unit if method is None else jnp.ones_like(unit)
        self._tol = _TOLERANCE_SHARE * tol
        method = bundle() if method is None else method
        if not len(unit):
            method = optax.set_to_zero()
        elif nonnegative is not None:
            method = _confined(method, self._lower)
        self._method = optax.with_extra_args_support(method)

    def begin(self, point: Array) -> tuple[Array, PyTree]:
        """The first point to evaluate, and the optimizer's state."""
        params = jnp.maximum(point / self._unit, self._lower)
        state = with_tolerance(self._method.init(params), self._tol)
        for own in find_states(state):
            params = params if own.report.target is None else own.report.target
        return self._unit * jnp.maximum(params, self._lower), (params, state)

    def step(self, state: PyTree, value: Array, slope: Array, error: Array) -> tuple[Array, PyTree]:
        """The next point and state, given a cut that is at most `error` below the function."""
        (params, old), slope = state, slope * self._unit
        updates, new = self._method.update(
            slope, old, params, value=value, grad=slope, value_error=error
        )
        new = jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, old)
        params = jnp.maximum(optax.apply_updates(params, updates), self._lower)
        return self._unit * params, (params, new)

    def redirect(self, state: PyTree, point: Array) -> tuple[Array, PyTree]:
        """Evaluate this point instead of the one that the optimizer chose."""
        return point, (point / self._unit, state[1])


def _confined(method: optax.GradientTransformation, lower: Array) -> optax.GradientTransformation:
    """Tell a cut-based method about the signs. For the others, projecting each step is enough."""
    own = own_method(method)
    if not isinstance(own, CutMethod):
        return method
    given = own.constraint
    if given is None:
        return own.replace(constraint=Box(lower, jnp.inf)).as_transformation()
    if isinstance(given, Box):
        box = given.replace(lower=jnp.maximum(given.lower, lower))
        return own.replace(constraint=box).as_transformation()
    return method
