"""Optimizer states that were saved with version 0.1 still open. Never regenerate the file.

It holds, for each case, the parameters and the state after three steps on `bowl`, as written by
`flax.serialization`.
"""

from pathlib import Path

import flax.serialization
import jax
import numpy as np
import optax
import pytest

from tests.methods.test_contracts import CASES, layout, one_update, start

STORED = flax.serialization.msgpack_restore(
    (Path(__file__).parent / "states-0.1.msgpack").read_bytes()
)


def restore(name):
    target = jax.eval_shape(lambda x: (x, CASES[name](1.0).init(x)), start(name))
    return target, flax.serialization.from_state_dict(target, STORED[name])


@pytest.mark.parametrize("name", STORED)
def test_a_stored_state_opens_whole(name):
    target, restored = restore(name)
    assert layout(restored) == layout(target)
    assert len(jax.tree.leaves(restored)) == len(jax.tree.leaves(STORED[name]))


@pytest.mark.parametrize(
    "name", ["proximal_sgd", "proximal_adagrad", "proximal_adam", "dual_averaging"]
)
def test_training_resumes_as_if_never_stopped(name):
    method = CASES[name](1.0)

    @jax.jit
    def step(carry):
        updates, state = one_update(method, *carry)[1]
        return optax.apply_updates(carry[0], updates), state

    def advance(carry, steps):
        for _ in range(steps):
            carry = step(carry)
        return carry[0]

    whole = advance((start(name), method.init(start(name))), 6)
    resumed = advance(restore(name)[1], 3)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), resumed, whole)
