"""The subdifferential where three kinks meet, and why minus a subgradient may go uphill."""

import jax
import jax.numpy as jnp

import nonsmooth_jax as nsj


def objective(x):
    return 2 * x[0] + jnp.max(jnp.array([x[0], 3 * x[1], -3 * x[1]])) + jnp.linalg.norm(x) / 2


def main(small=False):
    x = jnp.zeros(2)
    S = nsj.subdifferential(objective, x)
    angles = jnp.linspace(0, 2 * jnp.pi, 4 if small else 8, endpoint=False)
    outline = jax.vmap(S.extreme_point)(jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1))
    highest = outline[jnp.argmax(outline[:, 1])]
    steepest = -S.min_norm()
    uphill, downhill = float(S.support(-highest)), float(S.support(steepest))

    with jnp.printoptions(precision=3, suppress=True):
        print(f"jax.grad:     {jax.jit(jax.grad(objective))(x)}")
        print(f"nsj.subgrad:  {jax.jit(nsj.subgrad(objective))(x)}")
        print(f"Points on the edge of the subdifferential:\n{outline}")
        print(f"Along minus the subgradient {highest}, the slope is {uphill:+.3f}.")
        print(f"Along the steepest direction {steepest}, it is {downhill:+.3f}.")
    return {"slope_against_subgradient": uphill, "steepest_slope": downhill}


if __name__ == "__main__":
    main()
