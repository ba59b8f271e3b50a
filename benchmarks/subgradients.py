"""The cost of true subgradients beside `jax.value_and_grad`, and of `is_optimal`."""

import itertools
import statistics

import jax
import jax.numpy as jnp
import numpy as np

import nonsmooth_jax as nsj
from benchmarks import common


def l1_logistic(w, X, y):
    return jnp.sum(jnp.logaddexp(0, -y * (X @ w))) + jnp.sum(jnp.abs(w))


def max_affine(x, A, b):
    return jnp.max(A @ x + b)


def relu_network(layers, inputs, targets):
    for weights, bias in layers[:-1]:
        inputs = jax.nn.relu(inputs @ weights + bias)
    return jnp.mean((inputs @ layers[-1][0] + layers[-1][1] - targets) ** 2)


def problems(random):
    """Each function, with arguments that lie off its kinks and arguments that lie on them."""
    X, y = jnp.asarray(random.normal(size=(4000, 1000))), random.choice([-1.0, 1], 4000)
    w = random.normal(size=1000) / 30
    yield "l1-logistic, 4000 × 1000", l1_logistic, (w, X, y), (w * (w > 0.04), X, y)
    yield "max-affine, 4000 × 1000", max_affine, (w, X, y), (0 * w, X, y)
    sizes = [784, 256, 256, 10]
    layers = [
        (random.normal(size=(m, n)) / m**0.5, np.zeros(n)) for m, n in itertools.pairwise(sizes)
    ]
    inputs, targets = random.normal(size=(256, 784)), random.normal(size=(256, 10))
    padded = inputs * (np.arange(256) < 250)[:, None]
    name = "ReLU network 784-256-256-10, batch 256"
    yield name, relu_network, (layers, inputs, targets), (layers, padded, targets)


def compare(name, f, *points):
    points = jax.device_put(points)
    builds = [
        common.timed(lambda way=way: jax.jit(way(f)).lower(*points[0]).compile())
        for way in (jax.value_and_grad, nsj.value_and_subgrad)
    ]
    analyses = [compiled.memory_analysis() for _, compiled in builds]
    scratch = [memory.temp_size_in_bytes / 1e6 for memory in analyses]
    peaks = [
        (memory.argument_size_in_bytes + memory.output_size_in_bytes) / 1e6 + temporary
        for memory, temporary in zip(analyses, scratch, strict=True)
    ]
    for place, arguments in zip(("smooth", "kink"), points, strict=True):
        # The two alternate, so that a noisy spell slows both.
        rounds = [
            [common.timed(lambda c=c, a=arguments: c(*a))[0] for _, c in builds] for _ in range(41)
        ]
        theirs, ours = (1e3 * statistics.median(times) for times in zip(*rounds, strict=True))
        common.print_row(
            name,
            place,
            theirs,
            ours,
            ours / theirs,
            peaks[1] / peaks[0],
            f"{scratch[0]:.2f}, {scratch[1]:.2f}",
            f"{builds[0][0]:.2f}, {builds[1][0]:.2f}",
        )


def optimality(random, rows=500, features=10_000):
    X, y = jnp.asarray(random.normal(size=(rows, features))), jnp.asarray(random.normal(size=rows))
    lam = 0.7 * float(jnp.max(jnp.abs(y @ X)))
    solution = nsj.lasso(X, y, lam, tol=1e-13).x

    def lasso(w):
        return jnp.sum((X @ w - y) ** 2) / 2 + lam * jnp.sum(jnp.abs(w))

    def group_lasso(w):
        groups = jnp.linalg.norm(w.reshape(-1, 10), axis=1)
        return jnp.sum((X @ w - y) ** 2) / 2 + 3 * lam * jnp.sum(groups)

    common.print_header(f"`is_optimal`, {rows} × {features}", "answer", "warm s", "first call s")
    for name, f, w in [
        ("lasso, at its solution", lasso, solution),
        ("lasso, 1% off", lasso, 1.01 * solution),
        ("group lasso, at its solution 0", group_lasso, 0 * solution),
    ]:
        first, answer = common.timed(lambda f=f, w=w: nsj.is_optimal(f, w))
        warm = common.median_time(lambda f=f, w=w: nsj.is_optimal(f, w))
        common.print_row(name, bool(answer), warm, first)


def main():
    common.configure(common.parser(__doc__))
    random = np.random.default_rng(0)
    common.print_header(
        "function",
        "point",
        "JAX ms",
        "ours ms",
        "time ratio",
        "peak memory ratio",
        "scratch MB (JAX, ours)",
        "compile s (JAX, ours)",
    )
    for problem in problems(random):
        compare(*problem)
    optimality(random)


if __name__ == "__main__":
    main()
