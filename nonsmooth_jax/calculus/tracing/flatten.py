"""Inline a jaxpr's calls, and work out what each array depends on."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from nonsmooth_jax.atoms.rules import Role
from nonsmooth_jax.calculus.tracing import primitives
from nonsmooth_jax.calculus.tracing.decompositions import decomposition
from nonsmooth_jax.calculus.tracing.program import (
    CURVED_KINKS,
    Body,
    Facts,
    Kind,
    Node,
    is_inexact,
    join,
)
from nonsmooth_jax.core.checks import is_concrete

_CURVED = (Kind.ELEMENTWISE, Kind.SMOOTH, Kind.POWER, Kind.ROOT, Kind.CUSTOM, Kind.UNKNOWN)
_ROLE_KINDS = {Role.SMOOTH: Kind.SMOOTH, Role.UNIT: Kind.UNIT}


class Flattener:
    """Builds the bodies of one program.

    Attributes:
        honour_rules: Take `stop_gradient` and the user's derivative rules at their word. Otherwise
            look through them, at the function that the code computes.
        data: The constants, by slot.
    """

    def __init__(self, *, honour_rules: bool) -> None:
        self.honour_rules = honour_rules
        self.data: dict[int, Any] = {}
        self._facts: list[Facts] = []
        self._numbers: dict[int, float] = {}
        self._squares: set[int] = set()

    def slot(self, facts: Facts) -> int:
        """A new slot."""
        self._facts.append(facts)
        return len(self._facts) - 1

    def body(self, jaxpr: Any, shared: Sequence[int], own: Sequence[Facts]) -> Body:
        """Flatten a jaxpr whose inputs are the `shared` slots, then new ones."""
        inputs, nodes = tuple(map(self.slot, own)), list[Node]()
        outputs = self._inline(jaxpr, [*shared, *inputs], nodes)
        return Body(inputs, tuple(nodes), tuple(outputs))

    def _constant(self, value: Any) -> int:
        slot = self.slot(Facts())
        self.data[slot] = value
        if is_concrete(value) and is_inexact(value) and np.size(value) == 1 and np.isrealobj(value):
            self._numbers[slot] = float(np.asarray(value).item())
        return slot

    def _inline(self, jaxpr: Any, inputs: Sequence[int], nodes: list[Node]) -> list[int]:
        code = getattr(jaxpr, "jaxpr", jaxpr)
        slots = dict(zip(code.invars, inputs, strict=True))
        constants = map(self._constant, getattr(jaxpr, "consts", ()))
        slots.update(zip(code.constvars, constants, strict=True))

        def read(atom: Any) -> int:
            if isinstance(atom, Literal):
                return self._constant(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
            return slots[atom]

        for eqn in code.eqns:
            outputs = self._equation(eqn, [read(atom) for atom in eqn.invars], nodes)
            slots.update(zip(eqn.outvars, outputs, strict=True))
        return [read(atom) for atom in code.outvars]

    def _equation(self, eqn: JaxprEqn, inputs: list[int], nodes: list[Node]) -> Sequence[int]:
        name, params = eqn.primitive.name, eqn.params
        facts = [self._facts[slot] for slot in inputs]
        before = join(*facts)
        node = Node(eqn.primitive, params, eqn.ctx, name, Kind.CONSTANT, tuple(inputs), (), before)
        after = None
        moving = tuple(f.moving for f in facts)
        marked = primitives.marked_call(eqn, moving)
        if name in primitives.CALLS and before.varying and not marked:
            return self._inline(params.get("jaxpr") or params["call_jaxpr"], inputs, nodes)
        if not before.moving:
            node = dataclasses.replace(node, kind=Kind.DISCRETE if before.varying else node.kind)
        elif marked:
            node = dataclasses.replace(node, name=marked[0], kind=marked[1])
        elif (simpler := decomposition(eqn)) is not None:
            shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in eqn.invars]  # type: ignore[attr-defined]
            return self._inline(jax.make_jaxpr(simpler)(*shapes), inputs, nodes)
        elif name in primitives.CUSTOM_CALLS:
            name, role = primitives.custom_role(eqn)
            if role is Role.KINKED or (role is None and not self.honour_rules):
                return self._inline(params["call_jaxpr"], inputs, nodes)
            opaque = Kind.CUSTOM if self.honour_rules else Kind.UNKNOWN
            kind = opaque if role is None else _ROLE_KINDS.get(role, opaque)
            node = dataclasses.replace(node, name=name, kind=kind)
        elif _only_picks_a_platform(eqn):
            node = dataclasses.replace(node, kind=Kind.SMOOTH)
        elif name in ("scan", "cond", *primitives.CHECKPOINTS):
            bodies, after = self._control(eqn, inputs)
            node = dataclasses.replace(node, kind=Kind.CONTROL, bodies=bodies)
        elif not (name == "stop_gradient" and (self.honour_rules or primitives.is_shift(eqn))):
            exponent = primitives.fixed_exponent(eqn, self._numbers.get(inputs[-1]))
            kind = primitives.classify(eqn, moving, exponent)
            if before.spectral_size and name in ("add", "sub") and _is_real(eqn):
                kind = Kind.KINK  # Its result may be a zero that rounding has hidden.
            one_signed = kind is Kind.JUMP and self._is_sum_of_squares(inputs)
            node = dataclasses.replace(
                node, kind=kind, exponent=exponent or 1.0, one_signed=one_signed
            )
        if after is None:
            after = [_result_facts(node, eqn, facts, index) for index in range(len(eqn.outvars))]
        outputs = tuple(map(self.slot, after))
        sizes = tuple(getattr(variable.aval, "shape", ()) for variable in eqn.invars)
        node = dataclasses.replace(node, moving=moving, shapes=sizes)
        nodes.append(dataclasses.replace(node, outputs=outputs, after=tuple(after)))
        summed = [slot for slot, v in zip(inputs, eqn.invars, strict=True) if is_inexact(v.aval)]
        if (primitives.is_square(eqn, node) and not before.bent) or (
            (name in primitives.SUMS or node.kind is Kind.ROOT)
            and self._is_sum_of_squares(summed[:1] if node.kind is Kind.ROOT else summed)
        ):
            self._squares.update(outputs)
        if name in ("convert_element_type", "broadcast_in_dim") and inputs[0] in self._numbers:
            self._numbers[outputs[0]] = self._numbers[inputs[0]]
        return outputs

    def _is_sum_of_squares(self, slots: Sequence[int]) -> bool:
        """Whether each is 0 or a sum of squares of smooth functions, or a root of such a sum."""
        return all(slot in self._squares or self._numbers.get(slot) == 0 for slot in slots)

    def _control(self, eqn: JaxprEqn, inputs: list[int]) -> tuple[tuple[Body, ...], list[Facts]]:
        if eqn.primitive.name == "scan":
            return self._scan(eqn.params, inputs)
        if eqn.primitive.name == "cond":
            bodies = tuple(self.body(branch, inputs[1:], ()) for branch in eqn.params["branches"])
            choice = self._facts[inputs[0]]
        else:
            bodies, choice = (self.body(eqn.params["jaxpr"], inputs, ()),), Facts()
        columns = zip(*(body.outputs for body in bodies), strict=True)
        return bodies, [join(choice, *(self._facts[slot] for slot in slots)) for slots in columns]

    def _scan(self, params: Any, inputs: list[int]) -> tuple[tuple[Body, ...], list[Facts]]:
        shared, carried = primitives.scan_counts(params)
        own = [self._facts[slot] for slot in inputs[shared:]]
        while True:
            mark = len(self._facts)
            body = self.body(params["jaxpr"], inputs[:shared], own)
            after = [self._facts[slot] for slot in body.outputs]
            carry = [join(*pair) for pair in zip(own[:carried], after, strict=False)]
            # A degree may grow for ever, and is only a hint.
            if all(new[:-1] == old[:-1] for new, old in zip(carry, own, strict=False)):
                return (body,), carry + after[carried:]
            own[:carried] = carry
            self.data = {slot: value for slot, value in self.data.items() if slot < mark}


def _is_real(eqn: JaxprEqn) -> bool:
    return not np.issubdtype(eqn.outvars[0].aval.dtype, np.complexfloating)  # type: ignore[attr-defined]


def _only_picks_a_platform(eqn: JaxprEqn) -> bool:
    return bool(eqn.params.get("branches_platforms")) and all(
        map(primitives.is_smooth, eqn.params["branches"])
    )


def _result_facts(node: Node, eqn: JaxprEqn, inputs: list[Facts], index: int) -> Facts:
    before, kind = node.before, node.kind
    if kind in (Kind.CONSTANT, Kind.UNIT):
        return Facts()
    spectral = kind is Kind.KINK and node.name in ("eigh", "svd")
    reordered = kind is Kind.KINK and index > 0
    degree = sum(facts.degree for facts in inputs) if node.name == "mul" else before.degree
    if kind in (Kind.POWER, Kind.ROOT):
        degree = inputs[0].degree * node.exponent
    size = max(eqn.invars[0].aval.shape[-2:]) if spectral else 0  # type: ignore[attr-defined]
    return Facts(
        varying=True,
        moving=before.moving and kind is not Kind.JUMP and is_inexact(eqn.outvars[index].aval),
        bent=before.bent or node.is_nonsmooth,
        curved=before.curved or kind in _CURVED or node.name in CURVED_KINKS,
        shifted=before.shifted or kind is Kind.JUMP or spectral or reordered,
        spectral_size=max(before.spectral_size, size),
        degree=0.0 if kind is Kind.JUMP else degree,
    )
