import flax.linen
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState

import nonsmooth_jax as nsj
from nonsmooth_jax.functions import L1, L2
from tests.problems import regression

METHODS = {
    "sgd": lambda penalty, mask=None: nsj.proximal_sgd(0.1, penalty, mask),
    "momentum": lambda penalty, mask=None: nsj.proximal_sgd(0.1, penalty, mask, momentum=0.8),
    "adagrad": lambda penalty, mask=None: nsj.proximal_adagrad(0.5, penalty, mask),
    "adam": lambda penalty, mask=None: nsj.proximal_adam(0.05, penalty, mask),
    "dual_averaging": lambda penalty, mask=None: nsj.dual_averaging(0.5, penalty, mask),
}


def train(method, loss, params, steps=600):
    def step(carry, _):
        params, state = carry
        updates, state = method.update(jax.grad(loss)(params), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.jit(lambda p: jax.lax.scan(step, (p, method.init(p)), length=steps)[0])(params)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16, jnp.float16])
def test_a_masked_penalty_leaves_exact_zeros(name, dtype):
    def loss(p):
        return (jnp.sum((p["w"] - jnp.array([3, 0.2])) ** 2) + (p["b"] - 0.2) ** 2) / 2

    first = {"w": jnp.array([1, 0.7], dtype), "b": jnp.array(1, dtype)}
    params, _ = train(METHODS[name](L1(1.0), {"w": True, "b": False}), loss, first)
    assert params["w"].dtype == dtype
    assert params["w"][1] == 0
    # Averaging converges slowly, and half precision cannot register a small step.
    slack = max(40 * float(jnp.finfo(dtype).eps), 0.05 if name == "dual_averaging" else 1e-3)
    np.testing.assert_allclose([float(params["w"][0]), float(params["b"])], [2, 0.2], atol=slack)


@pytest.mark.parametrize("name", ["adagrad", "adam"])
def test_a_coupled_penalty_is_applied_in_the_metric(name):
    centre = jnp.array([3.0, 0.4])
    params, _ = train(METHODS[name](L2(1.0)), lambda p: jnp.sum((p - centre) ** 2) / 2, jnp.ones(2))
    np.testing.assert_allclose(params, centre * (1 - 1 / np.linalg.norm(centre)), atol=1e-5)


@pytest.mark.parametrize("name", ["sgd", "adagrad", "adam"])
def test_with_no_penalty_it_is_the_optax_optimizer(name):
    schedule = optax.warmup_cosine_decay_schedule(0.0, 0.1, 5, 30)
    ours, theirs = getattr(nsj, f"proximal_{name}")(schedule, None), getattr(optax, name)(schedule)
    ends = [
        train(m, lambda p: jnp.sum(p**4), jnp.array([1.0, -0.5]), 20)[0] for m in (ours, theirs)
    ]
    np.testing.assert_allclose(*ends, rtol=1e-6)


def sparse_data():
    X, _ = regression(0, 200, 10)
    return X.astype("float32"), (2 * X[:, :1] - X[:, 1:2] + 0.1).astype("float32")


def kernels(params):
    return jax.tree.map(lambda leaf: leaf.ndim == 2, params)


def test_flax_train_state_resumes_from_a_checkpoint():
    (X, y), model = sparse_data(), flax.linen.Dense(1)
    method = optax.chain(optax.clip_by_global_norm(5.0), nsj.proximal_adam(0.05, L1(0.2), kernels))
    params = model.init(jax.random.key(0), X)
    fresh = TrainState.create(apply_fn=model.apply, params=params, tx=method)

    @jax.jit
    def step(state):
        grads = jax.grad(lambda p: jnp.mean((model.apply(p, X) - y) ** 2))(state.params)
        return state.apply_gradients(grads=grads)

    def advance(state):
        for _ in range(100):
            state = step(state)
        return state

    halfway = advance(fresh)
    restored = flax.serialization.from_bytes(fresh, flax.serialization.to_bytes(halfway))
    final = advance(halfway).params
    jax.tree.map(np.testing.assert_array_equal, advance(restored).params, final)
    assert np.flatnonzero(final["params"]["kernel"]).tolist() == [0, 1]
    assert final["params"]["bias"] == pytest.approx(0.1, abs=0.03)


def test_flax_nnx():
    (X, y), model = sparse_data(), nnx.Linear(10, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, nsj.proximal_adam(0.05, L1(0.2), kernels), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: jnp.mean((m(X) - y) ** 2))(model))

    for _ in range(200):
        step(model, optimizer)
    assert np.flatnonzero(model.kernel[...]).tolist() == [0, 1]
    assert model.bias[0] == pytest.approx(0.1, abs=0.03)


def test_hyperparameters_can_be_injected():
    method = optax.inject_hyperparams(nsj.proximal_adam, static_args=("penalty",))(
        learning_rate=optax.linear_schedule(0.0, 0.1, 10), penalty=L1(1.0)
    )
    params, _ = train(method, lambda p: jnp.sum((p - jnp.array([3, 0.2])) ** 2) / 2, jnp.ones(2))
    np.testing.assert_allclose(params, [2, 0], atol=1e-4)


def test_any_optimizer_can_be_kept_in_a_set():
    method = nsj.projected(
        optax.adamw(0.05, weight_decay=0.0), nsj.sets.Box(0.0, 1.0), [True, False]
    )
    centre = jnp.array([3.0, -1.0, 0.5])
    params, _ = train(
        method, lambda p: sum(jnp.sum((a - centre) ** 2) for a in p), [jnp.zeros(3)] * 2
    )
    np.testing.assert_allclose(params, [[1, 0, 0.5], centre], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "name"),
    [({"learning_rate": -1.0}, "learning_rate"), ({"b1": 1.0}, "b1"), ({"eps": 0.0}, "eps")],
)
def test_bad_arguments_are_named(options, name):
    with pytest.raises(ValueError, match=name):
        nsj.proximal_adam(**{"learning_rate": 0.1, "penalty": None} | options)
