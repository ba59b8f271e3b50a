import numpy as np
from sklearn.linear_model import Lasso

from examples import tune_penalties


def test_tune_penalties():
    found = tune_penalties.main(small=True)
    assert found["after"][0] < 0.98 * found["before"][0]

    # A weighted lasso is a plain one on rescaled columns.
    (X, y), (X_held_out, y_held_out), _ = tune_penalties.diabetes()
    peer = Lasso(1 / len(y), tol=1e-12).fit(X / found["penalties"], y)
    expected = np.mean((peer.predict(X_held_out / found["penalties"]) - y_held_out) ** 2)
    np.testing.assert_allclose(found["after"][0], expected, rtol=1e-4)
