"""Step rules for the subgradient method, and how much faster structure is, on one lasso."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import nonsmooth_jax as nsj


def misfit(w, X, y):
    return 0.5 * jnp.sum((X @ w - y) ** 2)


def objective(w, X, y, lam):
    return misfit(w, X, y) + lam * jnp.sum(jnp.abs(w))


def main(small=False):
    # Write one handwritten digit as a sparse combination of 200 others.
    images = load_digits().data[:201]
    images /= np.linalg.norm(images, axis=1, keepdims=True)
    X, y, lam = images[1:].T, images[0], 0.02
    optimum = nsj.lasso(X, y, lam, tol=1e-12).value

    black_box = {
        "constant size": nsj.steps.constant(1e-3),
        "diminishing": nsj.steps.diminishing(1e-2),
        "constant length": nsj.steps.constant_length(1e-3),
        "Polyak": nsj.steps.polyak(optimum),
    }
    penalty, step = nsj.functions.L1(lam), 1 / np.linalg.norm(X, 2) ** 2
    structured = {
        "FISTA, restarted": nsj.proximal_gradient(penalty),
        "FISTA, 1/k²": nsj.proximal_gradient(penalty, step, restart=False),
        "ISTA, 1/k": nsj.proximal_gradient(penalty, step, accelerate=False),
    }
    runs = {
        f"subgradient, {name}": (objective, nsj.subgradient_method(rule), (X, y, lam))
        for name, rule in list(black_box.items())[: 1 if small else None]
    } | {name: (misfit, m, (X, y)) for name, m in list(structured.items())[: 1 if small else None]}

    marks, errors = np.array([10, 100, 1000, 10_000]), {}
    print(f"{'error after':<30}" + "".join(f"{k:>10,}" for k in marks))
    for name, (fun, method, args) in runs.items():
        result = nsj.minimize(fun, np.zeros(200), method, args=args, tol=1e-12, history=True)
        errors[name] = result.history["best_value"][np.minimum(marks, result.steps) - 1] - optimum
        print(f"{name:<30}" + "".join(f"{error:>10.1e}" for error in errors[name]))
    return errors


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
