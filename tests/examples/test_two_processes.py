import numpy as np
from scipy.optimize import nnls

from examples import two_processes


def test_two_processes_match_one(monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    found = two_processes.main(small=True)
    alone, X, y = found["one"], np.concatenate(found["X"]), found["y"].ravel()
    coefficients, distance = nnls(X, y)
    assert alone.success
    np.testing.assert_allclose(alone.value, (distance**2 - y @ y) / 2, rtol=1e-6)
    np.testing.assert_allclose(alone.nets, coefficients, atol=1e-3)
    for answer, own in zip(found["two"], np.split(np.asarray(alone.x[0]), 2), strict=True):
        assert answer["success"] and answer["steps"] == alone.steps
        np.testing.assert_allclose(answer["value"], alone.value, rtol=1e-9)
        np.testing.assert_allclose(answer["own"], own, atol=1e-7)
