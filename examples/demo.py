"""Fit a lasso to real data, and compare it with the plain subgradient method."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures

import nonsmooth_jax as nsj


def diabetes(degree):
    """Products of ten measurements of 442 patients, and their disease progression a year on."""
    data, products = load_diabetes(), PolynomialFeatures(degree, include_bias=False)
    X = products.fit_transform(data.data)
    X -= X.mean(axis=0)
    X /= np.linalg.norm(X, axis=0)
    return X, data.target - data.target.mean(), products.get_feature_names_out(data.feature_names)


def objective(w, X, y, lam):
    return 0.5 * jnp.sum((X @ w - y) ** 2) + lam * jnp.sum(jnp.abs(w))


def run_twice(title, solve):
    """Print a solver's answer, with the time of its first call (which compiles) and its second."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        result = jax.block_until_ready(solve())
        seconds.append(time.perf_counter() - began)
    print(
        f"{title:<20}{nsj.Status(int(result.status)).name:<11}{result.value:>14.4f}"
        f"{result.gap:>9.1e}{np.count_nonzero(result.x):>10}{result.steps:>7}"
        f"{seconds[0]:>10.2f} s{1000 * seconds[1]:>9.1f} ms"
    )
    return result


def main(small=False):
    X, y, names = diabetes(degree=2 if small else 4)
    X, y, lam = jnp.asarray(X), jnp.asarray(y), 0.08 * np.abs(y @ X).max()
    print(f"Lasso on the diabetes data: {X.shape[0]} patients, {X.shape[1]} polynomial features\n")
    print(
        f"{'method':<20}{'status':<11}{'objective':>14}{'gap':>9}{'nonzeros':>10}{'steps':>7}"
        f"{'first call':>12}{'warm':>12}"
    )
    fast = run_twice("nsj.lasso", lambda: nsj.lasso(X, y, lam))
    # At the minimum lam * ‖w‖₁ is at most the objective at zero, which bounds the distance to it.
    method = nsj.subgradient_method(nsj.steps.diminishing(0.1), radius=y @ y / (2 * lam))
    plain = run_twice(
        "subgradient method",
        lambda: nsj.minimize(objective, jnp.zeros(X.shape[1]), method, args=(X, y, lam)),
    )

    print("\nFeatures that the lasso chose:")
    weights = np.asarray(fast.x)
    for j in sorted(np.flatnonzero(weights), key=lambda j: -abs(weights[j])):
        print(f"  {names[j]:<18}{weights[j]:>9.2f}")
    return {"lasso": fast, "subgradient": plain}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
