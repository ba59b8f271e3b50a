import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from nonsmooth_jax.atoms import from_oracle


def distance_oracle(x, centre):
    offset = x["w"] - centre
    return jnp.sum(jnp.abs(offset)), {"w": jnp.where(offset >= 0, 1, -1)}


def test_the_oracle_decides_the_gradient_in_both_modes():
    f, x = from_oracle(distance_oracle), {"w": np.array([0.0, -1], np.float32)}
    for differentiate in (jax.grad, jax.jacfwd):
        slopes = jax.jit(jax.vmap(differentiate(f), (None, 0)))(x, np.array([0, 1], np.float32))
        assert slopes["w"].dtype == np.float32
        assert slopes["w"].tolist() == [[1, -1], [-1, -1]]


def test_derivatives_in_other_arguments_are_nan():
    in_x, in_centre = jax.jit(jax.grad(from_oracle(distance_oracle), (0, 1)))({"w": 2.0}, 1.0)
    assert in_x == {"w": 1}
    assert np.isnan(in_centre)


def test_second_derivative():
    f = from_oracle(lambda x: (jax.lax.stop_gradient(x**3), 3 * x**2))
    assert_allclose(jax.jit(jax.hessian(lambda x: f(x) ** 2))(2.0), 30 * 2**4)


def test_host_oracle_is_called_once_for_value_and_gradient():
    calls = []

    def on_host(x):
        calls.append(x)
        return np.abs(x), np.sign(x)

    f = from_oracle(lambda x: jax.pure_callback(on_host, (x, x), x))
    assert jax.jit(jax.value_and_grad(f))(-2.0) == (2, -1)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("oracle", "message"),
    [(jnp.sum, "pair"), (lambda x: (x, x), "scalar"), (lambda x: (0, x[:1]), "has shape")],
)
def test_malformed_oracle(oracle, message):
    with pytest.raises(ValueError, match=message):
        from_oracle(oracle)(np.zeros(3))
