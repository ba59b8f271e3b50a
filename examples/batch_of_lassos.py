"""How often is each feature selected? Fit a lasso to each of many resamples, in one call."""

import jax
import numpy as np
from sklearn.datasets import load_diabetes

import nonsmooth_jax as nsj

LAM = 50.0


def bootstrap(resamples, rows):
    """How often each resample holds each row. As sample weights, these need no copy of X."""
    return np.random.default_rng(0).multinomial(rows, np.full(rows, 1 / rows), resamples)


def main(small=False):
    data = load_diabetes()
    counts = bootstrap(20 if small else 1000, len(data.target))

    def fit(counts):
        return nsj.lasso(data.data, data.target, LAM, sample_weight=counts, fit_intercept=True)

    fits = jax.jit(jax.vmap(fit))(counts)

    selected = np.mean(np.asarray(fits.x) != 0, axis=0)
    low, high = np.percentile(fits.x, [5, 95], axis=0)
    print(fits)
    print(f"{'feature':<9}{'selected':>9}{'5%':>8}{'95%':>8}")
    for j in np.argsort(-selected):
        print(f"{data.feature_names[j]:<9}{selected[j]:>9.0%}{low[j]:>8.0f}{high[j]:>8.0f}")
    return {"fits": fits, "selected": dict(zip(data.feature_names, selected, strict=True))}


if __name__ == "__main__":
    main()
