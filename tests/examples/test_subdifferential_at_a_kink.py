from numpy.testing import assert_allclose

from examples import subdifferential_at_a_kink


def test_only_the_steepest_direction_descends():
    found = subdifferential_at_a_kink.main(small=True)
    # The set is a triangle, from (2, ±3) to (3, 0), plus a disc of radius 1/2.
    assert_allclose(found["steepest_slope"], -(1.5**2), rtol=1e-4)
    assert_allclose(found["slope_against_subgradient"], -4 + 10.5 + 16.25**0.5 / 2, rtol=1e-4)
