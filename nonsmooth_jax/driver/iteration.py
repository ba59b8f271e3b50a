"""Any optax optimizer, as a step of the shared loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from nonsmooth_jax.core import loop, tree
from nonsmooth_jax.core.result import Result, Status
from nonsmooth_jax.core.types import Array, PyTree, Scalar
from nonsmooth_jax.driver import stopping
from nonsmooth_jax.driver.oracle import Oracle
from nonsmooth_jax.methods.protocol import Report, find_states, scalar, with_tolerance

# Steps between updates of the progress bar, whose callback costs more than a small step.
_PROGRESS_BLOCK = 16


class _Iterate(NamedTuple):
    params: PyTree
    optimizer_state: PyTree
    evidence: stopping.Evidence


def iterate(
    oracle: Oracle,
    x0: PyTree,
    optimizer: optax.GradientTransformationExtraArgs,
    tol: Scalar,
    max_steps: Array | int,
    history_length: int | None,
    progress: bool,
) -> tuple[Result, PyTree]:
    """Run the optimizer from `x0`. Return the result and the optimizer's last state."""

    def step(now: loop.Loop) -> tuple[_Iterate, loop.Observation]:
        x, state, evidence = now.state
        value, grad = oracle.evaluate(x)
        updates, moved = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=oracle.value_fn
        )
        moved = jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), moved, state)
        report = _read_report(moved, x)
        following = _apply(x, updates, report)

        grad_norm = tree.norm(grad)
        report = _complete(report, x, following, value, grad_norm, oracle.certain)
        evidence, verdict = stopping.judge(evidence, report, grad_norm, now.merit, tol)
        lost = (verdict.status == loop.RUNNING) & ~tree.all_finite(following)
        best = jnp.minimum(now.merit, verdict.merit)
        record = {
            "value": jnp.asarray(report.objective),
            "best_value": best,
            "gap": stopping.gap(best, evidence),
            "stationarity": jnp.asarray(report.stationarity),
        }
        seen = loop.Observation(
            candidate=(report.point, report.multipliers),
            merit=verdict.merit,
            status=jnp.where(lost, Status.NONFINITE, verdict.status),
            record=record,
            certified=verdict.certified,
        )
        return _Iterate(following, moved, evidence), seen

    state = with_tolerance(optimizer.init(x0), tol)
    first = _read_report(state, x0) or Report()
    x0 = first.target if _same_structure(first.target, x0) else x0
    valid = tree.all_finite(x0) & (tol >= 0)
    begun = _Iterate(x0, state, stopping.no_evidence(x0))
    end = loop.run(
        step,
        loop.start(begun, (x0, first.multipliers), tree.dtype(x0), valid=valid),
        max_steps=max_steps,
        block_size=_PROGRESS_BLOCK if progress else 1,
        history_length=history_length,
        progress=progress,
    )
    return _result(end), end.state.optimizer_state


def _result(end: loop.Loop) -> Result:
    point, multipliers = end.best
    # With no feasible point to show, the latest is more use than the first.
    show_latest = jnp.isinf(end.merit) & tree.all_finite(end.state.params)
    broken = end.status == Status.NONFINITE
    return Result(
        x=tree.where(show_latest, end.state.params, point),
        value=jnp.where(broken & jnp.isinf(end.merit), jnp.nan, end.merit),
        status=end.status,
        steps=end.steps,
        gap=jnp.where(broken, jnp.inf, stopping.gap(end.merit, end.state.evidence)),
        dual=multipliers,
        history=end.history,
    )


def _same_structure(first: PyTree, second: PyTree) -> bool:
    return jax.tree.structure(first) == jax.tree.structure(second)


def _read_report(state: PyTree, x: PyTree) -> Report | None:
    """The report of our method in the state, or `None` for an optimizer that is not ours."""
    reports = [found.report for found in find_states(state)]
    partial = any(r.point is not None and not _same_structure(r.point, x) for r in reports)
    if len(reports) > 1 or partial:
        raise ValueError(
            "method must hold one nonsmooth_jax method, over all the variables. To treat leaves "
            "differently, give that method a separable sum of penalties or a product of sets."
        )
    return reports[0] if reports else None


def _apply(x: PyTree, updates: PyTree, report: Report | None) -> PyTree:
    applied = optax.apply_updates(x, updates)
    if report is None or not _same_structure(report.target, x):
        return applied

    def snap(old: Array, new: Array, target: Array) -> Array:
        rounding = 2 * jnp.finfo(old.dtype).eps * jnp.maximum(jnp.abs(old), jnp.abs(target))
        return jnp.where(jnp.abs(new - target) <= rounding, target, new)

    return jax.tree.map(snap, x, applied, report.target)


def _complete(
    report: Report | None,
    x: PyTree,
    following: PyTree,
    value: Array,
    grad_norm: Array,
    certain: bool,
) -> Report:
    """Fill in what the method left out, and strike what rests on doubtful subgradients."""
    report = report or Report(stationarity=grad_norm)
    if not certain:
        report = report._replace(lower_bound=None, stationarity=None)
    tiny = jnp.finfo(value.dtype).tiny
    defaults: dict[str, Any] = {
        "point": x,
        "objective": jnp.where(value == jnp.inf, jnp.nan, value),
        "infeasibility": scalar(x, 0),
        "lower_bound": scalar(x, -jnp.inf),
        "stationarity": scalar(x, jnp.inf),
        "cut_error": scalar(x, 0),
        "movement": tree.max_abs(tree.sub(following, x)) / jnp.maximum(tree.max_abs(x), tiny),
        "status": jnp.asarray(loop.RUNNING, jnp.int32),
    }
    return report._replace(**{k: v for k, v in defaults.items() if getattr(report, k) is None})
