"""The step that all cut-based methods share. A method only chooses where to ask next."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from nonsmooth_jax.core import tree
from nonsmooth_jax.core.checks import resolve_tol
from nonsmooth_jax.core.loop import RUNNING, first_status
from nonsmooth_jax.core.memory import require_memory
from nonsmooth_jax.core.result import Status
from nonsmooth_jax.core.tree import dot
from nonsmooth_jax.core.types import Array, PyTree
from nonsmooth_jax.methods.arguments import as_constraint
from nonsmooth_jax.methods.inequalities import (
    Inequalities,
    as_inequalities,
    count_inequalities,
    worst_violation,
)
from nonsmooth_jax.methods.localization.cuts import mix
from nonsmooth_jax.methods.localization.domain import Domain
from nonsmooth_jax.methods.localization.knowledge import (
    Knowledge,
    News,
    Reading,
    know_nothing,
    learn,
)
from nonsmooth_jax.methods.localization.search import Answer, Question
from nonsmooth_jax.methods.localization.subproblem import Walls, first_walls
from nonsmooth_jax.methods.localization.verdict import Evidence, Headway, first_report, judge
from nonsmooth_jax.methods.protocol import Method, Query, Report, Term, scalar
from nonsmooth_jax.sets import ConvexSet

# After an infinite or NaN value, the step from the centre is cut to this part.
RETREAT = 0.25
# A step holds about this many arrays of the size of the cuts at once.
_WORKING_COPIES = 4


class CutState(NamedTuple):
    """The state of a cut-based method.

    Attributes:
        num_steps: Oracle calls so far.
        tolerance: The relative accuracy to prove. `minimize` sets it to its own `tol`.
        knowledge: The best point and the cuts.
        walls: What is known of the constraint set.
        sources: The part that each inequality has in each cut.
        headway: What shows whether the run has stalled.
        own: The method's own state.
        report: What `minimize` reads.
    """

    num_steps: Array
    tolerance: Array
    knowledge: Knowledge
    walls: Walls
    sources: Array
    headway: Headway
    own: Any
    report: Report


class Turn(NamedTuple):
    """What a method is told when it must choose the next point."""

    domain: Domain
    known: Knowledge
    news: News
    question: Question
    number: Array


class Choice(NamedTuple):
    """The next point, which is in the set; the method's state; and its search for a certificate.

    `stuck` says that the method has not moved. `lower_bound` is for a method that can bound the
    optimum by other means as well.
    """

    point: Array
    own: Any
    answer: Answer
    stuck: Array
    lower_bound: Array | float = -jnp.inf


class CutMethod(Method):
    """A method that keeps the oracle's answers as cuts, and proves its answer from them."""

    constraint: ConvexSet | None
    inequalities: Inequalities | None
    name: ClassVar[str]

    def __post_init__(self) -> None:
        as_constraint(self.constraint)
        self._set(inequalities=as_inequalities(self.inequalities))

    def capacity(self, size: int) -> tuple[int, bool]:
        """How many cuts to keep, and whether the metric is a full matrix."""
        return 2 * size + 8, True

    def patience(self, size: int) -> int:
        """How many steps without progress mean that the method has stalled."""
        return 100 + 10 * min(size, 100)

    def begin(self, domain: Domain, x: Array) -> tuple[Array, Any]:
        """The first point and the method's own state, given a start in the set."""
        raise NotImplementedError

    def choose(self, own: Any, turn: Turn) -> Choice:
        """Decide where to ask next."""
        raise NotImplementedError

    def retreat(self, own: Any, point: Array) -> Any:
        """The method's state after a query that gave no cut, when `point` is tried instead."""
        return own

    def needs(self) -> tuple[str, ...]:
        return ("value",)

    def region(self) -> tuple[ConvexSet | None, Inequalities | None]:
        return self.constraint, self.inequalities

    def terms(self, state: CutState, x: PyTree) -> list[Term] | None:
        return [Term(as_constraint(self.constraint))] if self.inequalities is None else None

    def init(self, params: PyTree) -> CutState:
        domain = Domain(self.constraint, params)
        memory, dense = self.capacity(domain.size)
        require_memory(
            self.name,
            _WORKING_COPIES * (memory + dense * domain.size) * domain.size * domain.dtype.itemsize,
            f"{memory} cuts in {domain.size} variables",
            "Use bundle with a small memory, or distance_over_gradients.",
        )
        x, own = self.begin(domain, domain.project(domain.flatten(params)))
        sources = jnp.zeros((memory, count_inequalities(self.inequalities, params)), domain.dtype)
        multipliers = None if self.inequalities is None else sources[0]
        report = first_report(domain.unflatten(x))._replace(multipliers=multipliers)
        zero = jnp.zeros((), jnp.int32)
        tol = scalar(params, resolve_tol(None, domain.dtype))
        known, walls = know_nothing(x, memory), first_walls(domain, dense)
        return CutState(
            zero, tol, known, walls, sources, Headway(zero, scalar(params, jnp.inf)), own, report
        )

    def step(self, state: CutState, query: Query) -> tuple[PyTree, CutState]:
        domain = Domain(self.constraint, query.params)
        reading, source, strayed = self._read(domain, query, state)
        known, news = learn(state.knowledge, reading, state.tolerance)
        allowed = known.allowed_error(state.tolerance)
        question = _question(state, known, allowed)
        choice = self.choose(state.own, Turn(domain, known, news, question, state.num_steps))

        ordinary = (choice.point, choice.own, choice.answer.weights, choice.answer.walls)
        closer = known.centre + RETREAT * (reading.point - known.centre)
        fallback = domain.project(jnp.where(strayed, reading.point, closer))
        point, own, weights, walls = tree.where(
            reading.usable,
            ordinary,
            (fallback, self.retreat(state.own, fallback), known.cuts.weights, state.walls),
        )
        lost = ~tree.all_finite(point)
        target = domain.unflatten(jnp.where(lost, known.centre, point))
        known = known._replace(cuts=known.cuts._replace(weights=weights))
        sources = mix(state.sources, known.cuts.placement, source) if source.size else state.sources
        evidence = Evidence(known, news, choice.answer.certificate, choice.lower_bound, allowed)
        report, headway = judge(
            domain, evidence, state.report, state.headway, choice.stuck, self.patience(domain.size)
        )
        status = first_status(
            (jnp.all(jnp.isinf(known.cuts.errors)) & ~strayed, Status.NONFINITE),
            (report.status != RUNNING, jnp.asarray(report.status)),
            (lost, Status.STALLED),
        )
        report = report._replace(status=status, target=target)
        if self.inequalities is not None:
            # The multipliers are those of the best proof, which an earlier step may have found.
            known_bound = jnp.asarray(state.report.lower_bound)
            stands = jnp.isfinite(known_bound) & (report.lower_bound == known_bound)
            stands &= ~(choice.answer.certificate.bound <= allowed)
            multipliers = jnp.where(stands, state.report.multipliers, dot(weights, sources))
            report = report._replace(multipliers=multipliers)
        count = optax.safe_increment(state.num_steps)
        return target, CutState(count, state.tolerance, known, walls, sources, headway, own, report)

    def _read(self, domain: Domain, query: Query, state: CutState) -> tuple[Reading, Array, Array]:
        """The cut at the query: of the most violated inequality, or else of the objective."""
        point, slope = domain.flatten(query.params), domain.flatten(query.grad)
        height, feasible, source = query.value, jnp.array(True), jnp.zeros(0, domain.dtype)
        if query.violation is not None:
            feasible = ~(query.violation > 0)
            height = jnp.where(feasible, height, query.violation)
        if self.inequalities is not None:
            worst = worst_violation(self.inequalities, query.params)
            height = jnp.where(worst.satisfied, height, worst.amount)
            slope = jnp.where(worst.satisfied, slope, domain.flatten(worst.slope))
            feasible, source = feasible & worst.satisfied, worst.source * ~worst.satisfied
        strayed = jnp.array(False)
        if self.constraint is not None:
            as_planned = jnp.all(point == domain.flatten(state.report.target))
            strayed = jax.lax.cond(
                as_planned,
                lambda: strayed,
                lambda: ~self.constraint.contains(query.params),  # type: ignore[union-attr]
            )
        doubt = jnp.where(feasible, 0 if query.value_error is None else query.value_error, 0)
        doubt = jnp.maximum(doubt, 0).astype(domain.dtype)
        usable = jnp.isfinite(height + doubt) & tree.all_finite(slope) & ~strayed
        usable &= ~(feasible & state.knowledge.dwarfs(height))
        height, slope = (
            jnp.where(usable, height, 0).astype(domain.dtype),
            jnp.where(usable, slope, 0),
        )
        return Reading(point, height, slope, doubt, feasible, usable), source, strayed


def _question(state: CutState, known: Knowledge, allowed: Array) -> Question:
    goal = jnp.where(known.feasible, allowed, 0.99 * known.violation)
    # Below the rounding error, or an inexact oracle's own, a predicted decrease means nothing.
    least_depth = jnp.maximum(0.5 * jnp.maximum(allowed, known.resolution), 2 * known.doubt)
    return Question(
        centre=known.centre,
        cuts=known.cuts,
        walls=state.walls,
        feasible=known.feasible,
        goal=goal,
        least_depth=jnp.where(known.feasible, least_depth, 0),
        known_gap=jnp.where(known.nonconvex, jnp.inf, known.best - state.report.lower_bound),  # type: ignore[operator]
        steepest=known.steepest,
        tol=state.tolerance,
    )
