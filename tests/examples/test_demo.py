import numpy as np
from sklearn.linear_model import Lasso

from examples import demo


def test_demo(capsys):
    found = demo.main(small=True)
    X, y, names = demo.diabetes(degree=2)
    lam = 0.08 * np.abs(y @ X).max()
    expected = Lasso(lam / len(y), fit_intercept=False, tol=1e-12).fit(X, y).coef_
    optimum = demo.objective(expected, X, y, lam)

    fast, plain = found["lasso"], found["subgradient"]
    assert fast.success
    np.testing.assert_allclose(fast.value, optimum, rtol=1e-6)
    assert -1e-6 <= plain.value - optimum <= plain.gap < np.inf
    printed = capsys.readouterr().out
    assert all(name in printed for name in names[expected != 0])
