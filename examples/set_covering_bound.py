"""How few flowers can stand for the whole iris data set? A Lagrangian bound proves a cover good."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist
from sklearn.datasets import load_iris

import nonsmooth_jax as nsj


def count(chosen, covers):
    return jnp.sum(chosen)


def shortfall(chosen, covers):
    return 1 - covers @ chosen


def worth_their_cost(prices, covers):
    """With a price on each flower instead of the duty to cover it, the choices are independent."""
    return prices @ covers > 1


def round_greedily(fractions, covers):
    """Take the flower that covers the most of what is left, favouring those the relaxation uses."""
    chosen, left = [], np.ones(len(covers))
    while left.any():
        chosen.append(int(np.argmax((left @ covers) * (fractions + 0.01))))
        left *= 1 - covers[:, chosen[-1]]
    return chosen


def main(small=False):
    flowers = load_iris().data[:: 4 if small else 1]
    covers = 1.0 * (cdist(flowers, flowers) < 0.75)
    result = nsj.lagrangian_dual(
        count, shortfall, worth_their_cost, np.zeros(len(flowers)), args=(covers,)
    )
    bound, chosen = float(result.lower_bound), round_greedily(np.asarray(result.x), covers)
    print(f"{len(chosen)} of {len(flowers)} flowers leave none more than 0.75 cm from one of them.")
    print(f"After {result.steps} calls the bound is {bound:.4f}", end=", ")
    print(f"so no cover has fewer than {math.ceil(bound - 1e-9)}.")
    return {"covers": covers, "bound": bound, "chosen": chosen}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
