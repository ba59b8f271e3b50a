"""The numerical core of the interior-point method, for linear and convex quadratic objectives."""
