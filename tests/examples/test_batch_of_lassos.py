import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

from examples import batch_of_lassos


def test_batch_of_lassos():
    found = batch_of_lassos.main(small=True)
    assert found["fits"].success.all()
    assert found["selected"]["bmi"] == 1 and found["selected"]["age"] < 0.7

    X, y = load_diabetes(return_X_y=True)
    for counts, x in zip(batch_of_lassos.bootstrap(20, len(y)), found["fits"].x, strict=True):
        peer = Lasso(batch_of_lassos.LAM / len(y), tol=1e-12, max_iter=10**5)
        peer.fit(np.repeat(X, counts, axis=0), np.repeat(y, counts))
        np.testing.assert_allclose(x, peer.coef_, atol=0.5)
