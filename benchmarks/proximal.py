"""FISTA beside jaxopt, proximal Adam beside Adam, and image denoising beside its peers."""

import statistics
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax

import nonsmooth_jax as nsj
from benchmarks import common, lasso_data
from examples.image_denoising import image_gradient, misfit

PEER_SECONDS = 15


def least_squares(w, X, y):
    return 0.5 * jnp.sum((X @ w - y) ** 2)


def fewest_steps(solve, good_enough, steps=16):
    """The first budget that suffices, on a ladder of ratio √2, and the time that it took."""
    while True:
        seconds, answer = common.timed(lambda steps=steps: solve(steps))
        if good_enough(np.asarray(answer)):
            return steps, seconds
        steps = round(steps * 2**0.5)


def time_jaxopt(X, y, lam, good_enough):
    """Step one run in chunks of 5%, with the clock stopped while its gap is checked."""
    with warnings.catch_warnings(action="ignore"):
        import jaxopt
    solver = jaxopt.ProximalGradient(least_squares, jaxopt.prox.prox_lasso, implicit_diff=False)

    @jax.jit
    def advance(carry, count, X, y):
        return jax.lax.fori_loop(0, count, lambda _, c: tuple(solver.update(*c, lam, X, y)), carry)

    w = jnp.zeros(X.shape[1])
    carry = jax.block_until_ready(advance((w, solver.init_state(w, lam, X, y)), 0, X, y))
    carry = jax.block_until_ready(advance(carry, 0, X, y))
    steps, total = 0, 0.0
    while total < PEER_SECONDS:
        count = max(10, steps // 20)
        seconds, carry = common.timed(lambda carry=carry, count=count: advance(carry, count, X, y))
        steps, total = steps + count, total + seconds
        if good_enough(np.asarray(carry[0])):
            return steps, total, True
    return steps, total, False


def fista_row(name, X, y, share):
    lam = share * np.abs(y @ X).max()
    data, x0 = (jnp.asarray(X), jnp.asarray(y)), jnp.zeros(X.shape[1])
    method = nsj.proximal_gradient(nsj.functions.L1(lam))

    def solve(steps):
        return nsj.minimize(least_squares, x0, method, args=data, tol=0.0, max_steps=steps).x

    def good_enough(w):
        return lasso_data.lasso_gap(X, y, lam, w) <= 1e-6

    steps, ours = fewest_steps(solve, good_enough)
    if ours < 0.5:
        ours = common.median_time(lambda: solve(steps), repeats=3)
    peer_steps, peer, finished = time_jaxopt(*data, lam, good_enough)
    over, under = ("", "") if finished else ("over ", "under ")
    peer_cells = f"{over}{peer_steps}", f"{over}{peer:.3g}", f"{under}{ours / peer:.2f}"
    common.print_row(name, share, steps, ours, *peer_cells)
    return ours / peer


def fista(options):
    common.print_header("data", "lam / lam_max", "steps", "s", "jaxopt steps", "jaxopt s", "ratio")
    ratios = []
    for name in options.sets:
        X, y = lasso_data.dense_problem(options.data, name)
        ratios += [fista_row(name, X, y, share) for share in (0.1, 0.01)]
    print(f"\nGeometric mean of the ratios: {statistics.geometric_mean(ratios):.2f}")


def adam_stepper(optimizer, params, grads):
    """One update and its application, with the buffers donated as a training loop would."""

    def step(carry, grads):
        updates, state = optimizer.update(grads, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    step = jax.jit(step, donate_argnums=0)
    carry = jax.tree.map(jnp.copy, (params, optimizer.init(params)))

    def advance():
        nonlocal carry
        carry = step(carry, grads)
        return carry

    return advance


def adam(options):
    common.print_header("float32 parameters", "proximal_adam ms", "optax.adam ms", "ratio")
    rng = np.random.default_rng(0)
    for width in (128, 1024):
        shapes = [(width, width), (width,)] * 4
        params, grads = ([jnp.float32(rng.normal(size=s)) for s in shapes] for _ in range(2))
        optimizers = nsj.proximal_adam(1e-3, nsj.functions.L1(1e-4)), optax.adam(1e-3)
        steppers = [adam_stepper(optimizer, params, grads) for optimizer in optimizers]
        times = [[common.timed(stepper)[0] for stepper in steppers] for _ in range(100)]
        ours, peer = 1000 * np.median(times, axis=0)
        common.print_row(f"{sum(p.size for p in params):,}", ours, peer, ours / peer)


def denoising(options):
    import pyproximal
    import skimage

    weight, clean = 0.1, skimage.data.camera() / 255
    noisy = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)
    method = nsj.primal_dual(None, nsj.functions.GroupL2(weight, axis=0), image_gradient)

    def objective(image):
        down = np.diff(image, axis=0, append=image[-1:])
        across = np.diff(image, axis=1, append=image[:, -1:])
        return np.sum((image - noisy) ** 2) / 2 + weight * np.hypot(down, across).sum()

    solvers = {
        "primal_dual": lambda n: (
            nsj.minimize(misfit, noisy, method, args=(noisy,), tol=0.0, max_steps=n).x
        ),
        "scikit-image": lambda n: skimage.restoration.denoise_tv_chambolle(noisy, weight, 0, n),
        "pyproximal": lambda n: (
            pyproximal.TV(noisy.shape, weight, n, 0.0).prox(noisy.ravel(), 1.0).reshape(noisy.shape)
        ),
    }
    print(f"\nFirst call: {common.timed(lambda: solvers['primal_dual'](1))[0]:.2f} s")
    least = objective(np.asarray(solvers["primal_dual"](360)))
    common.print_header("solver", "relative excess", "steps", "s")
    for name, solve in solvers.items():
        steps = 23
        for excess in (1e-3, 1e-4):
            ceiling = least * (1 + excess)
            steps, seconds = fewest_steps(solve, lambda x, c=ceiling: objective(x) <= c, steps)
            common.print_row(name, excess, steps, seconds)


if __name__ == "__main__":
    parts = {"fista": fista, "adam": adam, "denoising": denoising}
    parser = common.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--sets", nargs="+", default=[*lasso_data.GENES, "synthetic"])
    options = common.configure(parser, needs_data=True)
    for part in options.parts:
        parts[part](options)
