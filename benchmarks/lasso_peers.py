"""The peers, each as a function from a tolerance factor to coefficients.

They minimise a mean where we minimise a sum, so their `alpha` is `lam / n`.
"""

import warnings

import numpy as np

MANY = 10**6


def lasso_peers(X, y, lam):
    """scikit-learn, celer and skglm on one lasso."""
    import celer
    import skglm
    from sklearn import linear_model

    alpha = lam / len(y)

    def fit(kind, tol, **options):
        return kind(alpha=alpha, fit_intercept=False, tol=tol, **options).fit(X, y).coef_

    with warnings.catch_warnings(action="ignore"):  # Numba compiles here, outside the timing.
        fit(skglm.Lasso, 1e-9, max_iter=2, max_epochs=12)
    return {
        # Its own test is our gap, as a share of ‖y‖² and not half of that.
        "scikit-learn": lambda f: fit(linear_model.Lasso, 5e-7 * f, max_iter=MANY, copy_X=False),
        "celer": lambda f: fit(celer.Lasso, 1e-5 * f, max_iter=1000),
        "skglm": lambda f: fit(skglm.Lasso, 1e-3 * alpha * f, max_iter=1000),
    }


def logistic_peers(X, y, lam):
    """liblinear and skglm on one l1-penalised logistic regression."""
    import skglm
    from sklearn.linear_model import LogisticRegression

    alpha, by_rows = lam / len(y), X.tocsr()

    def with_liblinear(factor):
        model = LogisticRegression(
            C=1 / lam,
            l1_ratio=1,
            solver="liblinear",
            fit_intercept=False,
            tol=1e-4 * factor,
            max_iter=MANY,
            random_state=0,
        )
        return model.fit(by_rows, y).coef_.ravel()

    def with_skglm(factor, max_iter=1000):
        model = skglm.SparseLogisticRegression(
            alpha=alpha, fit_intercept=False, tol=1e-3 * alpha * factor, max_iter=max_iter
        )
        return model.fit(X, y).coef_.ravel()

    with warnings.catch_warnings(action="ignore"):
        with_skglm(1.0, max_iter=2)
    return {"liblinear": with_liblinear, "skglm": with_skglm}


def path_peers(X, y, lams):
    """scikit-learn and celer on a path, with a row of coefficients for each penalty."""
    from celer import celer_path
    from sklearn.linear_model import lasso_path

    alphas = np.asarray(lams) / len(y)
    return {
        "scikit-learn": lambda f: lasso_path(X, y, alphas=alphas, tol=5e-7 * f, max_iter=MANY)[1].T,
        "celer": lambda f: celer_path(X, y, "lasso", alphas=alphas, tol=1e-5 * f, prune=True)[1].T,
    }
