import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.nn import relu
from numpy.testing import assert_allclose

import nonsmooth_jax as nsj
from nonsmooth_jax.calculus.subgradient import linearize_at_kinks


def slope(f, x):
    return jax.jit(nsj.subgrad(f))(x)


def test_rules_that_do_not_compose():
    assert slope(lambda x: relu(x) - relu(-x), 0.0) == 1
    assert slope(lambda x: jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-abs(x))), 0.0) == 0.5
    assert slope(lambda x: relu(relu(x)) - relu(relu(-x)), 0.0) == 1


def test_central_elements():
    assert slope(lambda x: abs(x).sum(), np.array([0, -0.0, -2])).tolist() == [0, 0, -1]
    assert slope(jnp.max, np.array([2.0, 2, 1])).tolist() == [0.5, 0.5, 0]


def test_norm_in_float32_under_vmap_with_a_bad_member():
    x = np.array([[0, 0], [3, 4], [1e-30, 0], [np.nan, 1]], np.float32)
    values, slopes = jax.jit(jax.vmap(nsj.value_and_subgrad(jnp.linalg.norm)))(x)
    assert values.dtype == slopes.dtype == np.float32
    assert_allclose(slopes[:3], [[0, 0], [0.6, 0.8], [0, 0]], rtol=1e-6)
    assert np.isnan(values[3])


def test_arguments_pytrees_and_aux():
    def f(mode, p, scale, *, shift):
        return scale * jnp.max(p["w"]) + shift * p["b"], {"mode": mode, "signs": jnp.sign(p["w"])}

    both = nsj.value_and_subgrad(f, (1, -1), has_aux=True)
    (value, aux), (in_p, in_scale) = both("fit", {"w": [0, 0], "b": 1}, 2, shift=3)
    assert (value, aux["mode"], aux["signs"].tolist()) == (3, "fit", [0, 0])
    assert (in_p["w"].tolist(), in_p["b"], in_scale) == ([1, 1], 3, 0)


def test_second_derivatives_on_and_off_a_kink():
    def f(x, weight):
        return weight * jnp.max(x) + jnp.sum(x**3)

    derivatives = jax.jit(jax.jacfwd(nsj.subgrad(f), (0, 1)))
    for x, share in (([1.0, 1], [0.5, 0.5]), ([1.0, 2], [0, 1])):
        in_x, in_weight = derivatives(np.array(x), 2.0)
        assert_allclose(in_x, 6 * np.diag(x))
        assert_allclose(in_weight, share)


def test_nan_in_the_branch_not_taken():
    assert slope(lambda x: jnp.where(x > 1, x * jnp.log(x), x - 1), -1.0) == 1
    assert slope(lambda x: jnp.where(x < 30, jnp.log1p(jnp.exp(x)), x), 1000.0) == 1


def test_edge_of_the_domain():
    assert slope(lambda x: jnp.where(x >= 0, -x, jnp.inf), 0.0) == -1

    def band(x):
        found = linearize_at_kinks(lambda x: jnp.where(x == 0, 2 * x, jnp.inf), x)
        return found.subgradient, found.resolved

    assert jax.jit(band)(0.0) == (2, False)


def tripled_in_reverse(backward):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, g: (backward(g),))
    return function


def on_host(g):
    return jax.pure_callback(lambda g: 3 * g, g, g, vmap_method="sequential")


tripled = jax.custom_jvp(lambda x: x)
tripled.defjvps(lambda tangent, _, x: 3 * tangent)


@pytest.mark.parametrize(
    "rule", [tripled, tripled_in_reverse(lambda g: 3 * g), tripled_in_reverse(on_host)]
)
def test_a_users_rule_is_honoured_but_sets_read_the_body(rule):
    assert slope(lambda x: rule(x).max(), np.zeros(2)).tolist() == [1.5, 1.5]
    assert nsj.directional_derivative(lambda x: rule(x).max(), [0, 0], [1, 2]) == 2


def through_a_reference(x):
    cell = jax.new_ref(jnp.zeros(2))
    cell[...] = x
    return jnp.sum(cell[...] ** 2)


def doubled_until_large(x):
    return lax.while_loop(lambda y: y.sum() < 10, lambda y: 2 * y, x)


@pytest.mark.parametrize(
    ("f", "certain"),
    [
        (lambda x: jnp.linalg.solve(jnp.eye(2) + jnp.diag(x), x).max(), True),
        (lambda x: (x * lax.stop_gradient(doubled_until_large(x))).max(), True),
        (lambda x: nsj.from_oracle(lambda x: (x @ x, 2 * x))(x) + x.max(), True),
        (lambda x: jax.nn.logsumexp(x) + jax.random.normal(jax.random.key(0), 2) @ x, True),
        (lambda x: lax.sort((x, x), num_keys=2)[0][0], False),
        (lambda x: jnp.linalg.eigh(jnp.diag(x) + 1)[1][0, 0] ** 2, False),
        (through_a_reference, False),
    ],
)
def test_accepts_what_grad_accepts(f, certain):
    def both(x):
        found = linearize_at_kinks(f, x)
        assert found.certain is certain
        return found.subgradient, jax.grad(f)(x)

    assert_allclose(*jax.jit(both)(np.array([1.0, 3])))


def test_effects_happen_once_at_a_kink():
    seen = []

    def f(x):
        jax.debug.callback(seen.append, x)
        return x.max()

    slope(f, np.zeros(2))
    jax.effects_barrier()
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nsj.subgrad(jnp.abs)(np.ones(2)), "real scalar"),
        (lambda: nsj.subgrad(jnp.abs)(1j), "real numbers"),
        (lambda: nsj.subgrad(jnp.abs, 1)(1.0), "argnums"),
        (lambda: nsj.subgrad(jnp.abs, has_aux=True)(1.0), "pair"),
        (lambda: nsj.subgrad(3.0), "must be a function"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
