"""The black-box methods, as the contract test builds them."""

import jax
import jax.numpy as jnp

import nonsmooth_jax as nsj


def box(scale):
    return nsj.sets.Box(-2 * scale, 2 * scale)


def inside_ball(x):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x)) - 9


CASES = {
    "bisection": lambda scale: nsj.bisection(-2 * scale, 2 * scale),
    "bundle": lambda scale: nsj.bundle(box(scale), inequalities=inside_ball),
    "center_of_gravity": lambda scale: nsj.center_of_gravity(radius=2 * scale),
    "cutting_plane": lambda scale: nsj.cutting_plane(box(scale)),
    "distance_over_gradients": lambda scale: nsj.distance_over_gradients(box(scale)),
    "ellipsoid": lambda scale: nsj.ellipsoid(3 * scale),
    "level_bundle": lambda scale: nsj.level_bundle(nsj.sets.L2Ball(2 * scale), memory=4),
    "r_algorithm": lambda scale: nsj.r_algorithm(dilation=2 + scale),
    "switching_subgradient": lambda scale: nsj.switching_subgradient(inside_ball, 0.1 * scale),
}
