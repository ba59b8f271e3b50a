"""Tune one penalty for each feature, by differentiating a validation loss through the lasso."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_diabetes

import nonsmooth_jax as nsj


def diabetes():
    """Ten measurements of 442 patients and 50 columns of noise, in three sets of rows."""
    X, y = load_diabetes(return_X_y=True)
    X = np.c_[X / X.std(axis=0), np.random.default_rng(0).normal(size=(len(y), 50))]
    return [(X[k::3], y[k::3] / y.std()) for k in range(3)]


def error(log_penalties, train, held_out):
    """The mean squared error, on held-out rows, of the lasso with these penalties."""
    fit = nsj.lasso(*train, 1.0, penalty_weights=jnp.exp(log_penalties), fit_intercept=True)
    X, y = held_out
    return jnp.mean((fit.predict(X) - y) ** 2)


def main(small=False):
    train, validation, test = diabetes()
    error_and_slope = jax.jit(jax.value_and_grad(error))

    def errors(log_penalties):
        return [float(error_and_slope(log_penalties, train, on)[0]) for on in (validation, test)]

    # Start from the best penalty that all the features share.
    shared = [np.full(60, np.log(lam)) for lam in np.geomspace(1, 100, 20)]
    log_penalties = min(shared, key=lambda candidate: errors(candidate)[0])
    before = errors(log_penalties)

    optimizer = optax.adam(0.03)
    state = optimizer.init(log_penalties)
    for _ in range(10 if small else 30):
        _, slope = error_and_slope(log_penalties, train, validation)
        updates, state = optimizer.update(slope, state)
        log_penalties = optax.apply_updates(log_penalties, updates)
    after = errors(log_penalties)

    # The validation error is now optimistic, so only the test error says what was gained.
    print(f"{'mean squared error':<24}{'validation':>12}{'test':>8}")
    print(f"{'one penalty':<24}{before[0]:>12.3f}{before[1]:>8.3f}")
    print(f"{'a penalty per feature':<24}{after[0]:>12.3f}{after[1]:>8.3f}")
    return {"before": before, "after": after, "penalties": np.exp(log_penalties)}


if __name__ == "__main__":
    main()
