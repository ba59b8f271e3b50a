"""Piecewise linear problems, and their minima by HiGHS."""

import numpy as np
from scipy.optimize import linprog


def random_pieces(seed, count, size):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(count, size)), rng.normal(size=count)


def max_affine_minimum(slopes, offsets, lower=None, upper=None):
    count, size = slopes.shape
    bounds = [(lower, upper)] * size + [(None, None)]
    rows = np.c_[slopes, -np.ones(count)]
    return linprog(np.r_[np.zeros(size), 1], rows, -offsets, bounds=bounds).fun
