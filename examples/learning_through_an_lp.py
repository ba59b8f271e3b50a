"""Learn road costs from the routes that drivers took, by differentiating a shortest-path LP.

The costs are never observed. A linear model predicts them from the day's features, an LP turns
them into a route, and the loss compares routes. The exact route is a step function of the costs,
with gradient zero, so training uses `smoothing`. The test uses the exact LP.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import nonsmooth_jax as nsj

FEATURES = 4


def grid(side):
    """The flow equations from one corner to the other. One of them is redundant."""
    nodes = np.arange(side * side).reshape(side, side)
    tails = np.r_[nodes[:, :-1].ravel(), nodes[:-1].ravel()]
    heads = np.r_[nodes[:, 1:].ravel(), nodes[1:].ravel()]
    identity = np.eye(nodes.size)
    return identity[:, tails] - identity[:, heads], identity[0] - identity[-1]


def main(small=False):
    side, days, steps = (3, 32, 30) if small else (5, 200, 100)
    incidence, supply = grid(side)
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(FEATURES, incidence.shape[1]))
    train, test = rng.normal(size=(2, days, FEATURES))

    def routes(costs, smoothing):
        def route(cost):
            return nsj.linprog(cost, A_eq=incidence, b_eq=supply, smoothing=smoothing).x

        return jax.vmap(route)(costs)

    def loss(weights, features, taken, smoothing):
        predicted = routes(features @ weights, smoothing)
        return jnp.mean(jnp.sum((predicted - taken) ** 2, axis=1)), predicted

    # The smoothing is an argument, so one compiled function serves training and testing.
    evaluate = jax.jit(jax.value_and_grad(loss, has_aux=True))

    def exact_routes(weights, features):
        return evaluate(weights, features, np.zeros((days, hidden.shape[1])), 0.0)[0][1]

    def regret(weights):
        """How much dearer the chosen routes are than the best ones, on unseen days."""
        detours = exact_routes(weights, test) - exact_routes(hidden, test)
        return float(np.mean(np.sum(test @ hidden * np.asarray(detours), axis=1)))

    taken = exact_routes(hidden, train)
    weights = 0.1 * rng.normal(size=hidden.shape)
    before = regret(weights)
    exact_gradient = float(np.abs(evaluate(weights, train, taken, 0.0)[1]).max())
    optimizer = optax.adam(0.05)
    state = optimizer.init(weights)
    for _ in range(steps):
        _, gradient = evaluate(weights, train, taken, 1.0)
        updates, state = jax.jit(optimizer.update)(gradient, state)
        weights = optax.apply_updates(weights, updates)
    after = regret(weights)

    print(f"largest entry of the gradient without smoothing: {exact_gradient:.1e}")
    print(f"regret on unseen days: {before:.3f} before training, {after:.3f} after")
    return {"exact_gradient": exact_gradient, "regret_before": before, "regret_after": after}


if __name__ == "__main__":
    main()
