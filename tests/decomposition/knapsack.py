"""A fractional knapsack, as subsystems with solvers of their own."""

import jax.numpy as jnp
import numpy as np

import nonsmooth_jax as nsj
from nonsmooth_jax import decomposition as dc


def knapsack(seed, count=7):
    """Items of some worth and weight, any part of which may be taken: an LP in closed form."""
    worth, weight = np.random.default_rng(seed).uniform(0.5, 2, (2, count))
    box = np.zeros(1), np.ones(1)
    parts = [
        {"q": np.array([-v]), "usage": np.array([[w]]), "bounds": box}
        for v, w in zip(worth, weight, strict=True)
    ]
    return parts, {"capacity": [0.4 * weight.sum()]}


def _loss(x, worth, weight):
    return -worth * x[0]


def _load(x, worth, weight):
    return weight * x


def _at_price(price, x, worth, weight):
    return 1.0 * (worth > price * weight)


def _at_allocation(allocation, penalty, x, worth, weight):
    price = jnp.where(allocation < 0, penalty, jnp.where(allocation < weight, worth / weight, 0))
    return jnp.clip(allocation / weight, 0, 1), price


def _proximal(target, stiffness, x, worth, weight):
    return jnp.clip((target + worth / (weight * stiffness)) / weight, 0, 1)


def items(parts, **changes):
    """The parts of `knapsack` as subsystems that solve themselves, which compile quickly."""
    options = {"at_price": _at_price, "at_allocation": _at_allocation, "proximal": _proximal}
    options |= {"usage": _load, "constraint": nsj.sets.Box(0.0, 1.0)} | changes
    return [
        dc.Custom(_loss, [0.0], args=(-part["q"][0], part["usage"][0, 0]), **options)
        for part in parts
    ]
