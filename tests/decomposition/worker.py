"""One of two processes. It solves, saves and resumes, and then goes on until it is stopped."""

import sys
from pathlib import Path

import jax
import numpy as np

from examples.two_processes import join
from nonsmooth_jax import decomposition as dc
from tests.decomposition.knapsack import items, knapsack


def main(folder, address, rank):
    jax.config.update("jax_disable_most_optimizations", True)
    mesh = join(address, rank)
    parts, coupling = knapsack(0, count=8)
    own = jax.tree.map(lambda *leaves: np.stack(leaves), *items(parts[4 * rank : 4 * rank + 4]))
    problem, path = dc.Problem(dc.distribute(own, mesh), **coupling), folder / f"state{rank}.npz"
    dc.save(path, dc.solve(problem, "admm", mesh=mesh, max_steps=8).state)
    state = dc.load(path, mesh=mesh)
    result = dc.solve(problem, "admm", mesh=mesh, resume=state)
    print("solved", float(result.value), float(result.lower_bound), flush=True)
    while True:
        dc.solve(problem, "admm", mesh=mesh, resume=state)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
