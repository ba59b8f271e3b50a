import numpy as np
import pytest
from scipy.optimize import linprog

from examples import set_covering_bound


def test_the_bound_is_that_of_the_relaxation_and_the_cover_is_close():
    found = set_covering_bound.main(small=True)
    covers, ones = found["covers"], np.ones(len(found["covers"]))
    assert found["bound"] == pytest.approx(linprog(ones, -covers, -ones).fun, rel=1e-6)
    assert covers[:, found["chosen"]].any(axis=1).all()
    assert found["bound"] - 1e-9 <= len(found["chosen"]) <= found["bound"] + 2
