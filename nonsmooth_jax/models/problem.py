"""The problem `minimise loss(X w + b) + penalty(w)`, and the way it will be solved."""

import enum
import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp

from nonsmooth_jax.core.struct import Struct, static
from nonsmooth_jax.core.types import Array
from nonsmooth_jax.linalg.sparse import SparseOperator
from nonsmooth_jax.models.design import DenseDesign, Design, OperatorDesign
from nonsmooth_jax.models.losses import Loss, Squared
from nonsmooth_jax.models.penalties import Penalty
from nonsmooth_jax.models.sparse_design import SparseDesign

# Beyond this many columns, factoring their Gram matrix costs more than conjugate gradients do.
_LARGEST_GRAM = 512


class Access(enum.Enum):
    """How the working set's columns are reached."""

    GRAM = "gathered, and multiplied into their Gram matrix"
    COLUMNS = "one at a time, where they lie"
    PRODUCTS = "through products with the whole matrix"


class Plan(NamedTuple):
    """The static choices, made from the kind and the shape of the data.

    Attributes:
        access: How columns are reached.
        capacity: The most features that a working set can hold.
        loops: Whether sequential loops over columns are fast: on one CPU, with a stored matrix.
        on_mesh: Whether some of the data is spread over several devices.
    """

    access: Access
    capacity: int
    loops: bool
    on_mesh: bool

    @classmethod
    def choose(
        cls, shape: tuple[int, int], penalty: Penalty, *, dense: bool, loops: bool, on_mesh: bool
    ) -> Self:
        """Plan for a design that is `dense` or not, and whose columns suit `loops` or not."""
        samples, features = shape
        # A pure l1 penalty has a solution with no more nonzeros than there are samples.
        bounded = penalty.separable and penalty.l2 is None
        capacity = min(features, 8 * math.ceil(1.5 * samples / 8) + 8) if bounded else features
        gathers_little = not on_mesh or 2 * capacity <= features
        loops = loops and not on_mesh
        if dense and capacity <= _LARGEST_GRAM and gathers_little:
            return cls(Access.GRAM, capacity, loops, on_mesh)
        if loops:
            return cls(Access.COLUMNS, capacity, loops, on_mesh)
        return cls(Access.PRODUCTS, features, loops, on_mesh)


class Problem(Struct):
    """A model and its data. `valid` is false if a traced argument was impossible."""

    design: Design
    loss: Loss
    penalty: Penalty
    valid: Array
    fit_intercept: bool = static()
    plan: Plan = static()

    @property
    def dtype(self) -> Any:
        """The type of every number."""
        return self.loss.targets.dtype

    @property
    def eps(self) -> float:
        """The machine precision."""
        return float(jnp.finfo(self.dtype).eps)

    @property
    def rounding(self) -> float:
        """The error of a sum over the samples, relative to the size of its terms."""
        return self.eps * (4 + math.sqrt(self.design.shape[0]) / 8)

    def zeros(self) -> Array:
        """Coefficients that are all zero."""
        return jnp.zeros((*self.loss.targets.shape[:-1], self.design.shape[1]), self.dtype)

    def objective(self, w: Array, intercept: Array) -> Array:
        """The loss plus the penalty."""
        return self.loss.value(self.design.matvec(w) + intercept) + self.penalty.value(w)

    def arranged(self) -> Self:
        """The same problem, with its design stored as the plan needs it."""
        design = self.design
        if self.plan.access is not Access.COLUMNS:
            return self
        if isinstance(design, DenseDesign) and not design.by_columns:
            return self.replace(design=DenseDesign(design.array.T, by_columns=True))
        if isinstance(design, OperatorDesign) and isinstance(design.operator, SparseOperator):
            return self.replace(design=SparseDesign.from_operator(design.operator))
        return self

    def offsets(self) -> "Offsets":
        """The means that the intercept can absorb without making anything denser."""
        columns, targets = None, None
        if self.fit_intercept and isinstance(self.design, DenseDesign):
            columns = self.design.rmatvec(self.loss.weights) / jnp.sum(self.loss.weights)
        if self.fit_intercept and isinstance(self.loss, Squared):
            targets = self.loss.best_constant()
        return Offsets(columns, targets)


class Offsets(NamedTuple):
    """Shifts of the columns and targets. Large means would otherwise swamp what varies."""

    columns: Array | None
    targets: Array | None

    def remove(self, problem: Problem) -> Problem:
        """An equivalent problem, which differs only in its intercept."""
        if self.columns is not None and isinstance(problem.design, DenseDesign):
            problem = problem.replace(design=problem.design.minus(self.columns))
        if self.targets is not None:
            loss = problem.loss.replace(targets=problem.loss.targets - self.targets)
            problem = problem.replace(loss=loss)
        return problem

    def intercept(self, w: Array) -> Array | float:
        """The original problem's intercept minus that of the shifted one."""
        shift = 0.0 if self.targets is None else self.targets
        if self.columns is None:
            return shift
        return shift - jnp.sum(self.columns * w, axis=-1, keepdims=True)
