import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nonsmooth_jax.core import Status, loop
from nonsmooth_jax.core.batching import sequential_on_cpu
from nonsmooth_jax.core.derivatives import undefined_derivative


def walk(merits, stop_at=99, **options):
    """Offer the given merits in turn, each with its position as the candidate."""
    merits = jnp.asarray(merits)

    def step(now):
        status = loop.first_status((now.state == stop_at, Status.CONVERGED))
        merit = merits[now.state]
        return now.state + 1, loop.Observation(now.state, merit, status, {"merit": merit})

    first = loop.start(jnp.int32(0), jnp.int32(-1), merits.dtype)
    return loop.run(step, first, max_steps=len(merits), **options)


@pytest.mark.parametrize("block_size", [1, 3])
def test_keeps_the_best_and_stops_inside_a_block(block_size):
    end = walk([3.0, 1.0, 2.0, 5.0, 0.0], stop_at=3, block_size=block_size, history_length=5)
    assert (end.best, end.merit, end.steps, end.status) == (1, 1.0, 4, Status.CONVERGED)
    np.testing.assert_array_equal(end.history["merit"], [3, 1, 2, 5, np.nan])


def test_nan_ends_one_member_alone():
    end = jax.vmap(walk)(jnp.array([[2.0, np.nan, 1.0], [3.0, 2.0, 1.0]]))
    assert end.status.tolist() == [Status.NONFINITE, Status.MAX_STEPS]
    assert end.best.tolist() == [0, 2]


def test_barred_candidates_are_never_best():
    assert walk([np.inf, np.inf]).best == -1


def test_patience():
    end = walk([1.0, 2.0, 1.0, 0.0], patience=2)
    assert (end.status, end.steps) == (Status.STALLED, 3)


def test_a_batch_shows_one_bar(capsys):
    jax.vmap(lambda merits: walk(merits, progress=True))(jnp.ones((3, 4)))
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert "4/4" in shown
    assert shown.count("\n") == 1


def test_sequential_batches_equal_vectorised_ones():
    solve = sequential_on_cpu(lambda a, b: {"x": a @ b})
    a, b = np.arange(24.0).reshape(2, 4, 3), np.arange(3.0)
    answer = jax.vmap(jax.vmap(solve, (0, None)), (0, None))(a, b)
    np.testing.assert_allclose(answer["x"], a @ b)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_an_undefined_derivative_is_nan_and_spoils_no_other(jacobian):
    def both(p):
        return undefined_derivative(jnp.ones(2), p), p.sum() ** 2

    undefined, defined = jax.jit(jacobian(both))(jnp.ones(3))
    assert np.isnan(undefined).all()
    np.testing.assert_allclose(defined, 6)
