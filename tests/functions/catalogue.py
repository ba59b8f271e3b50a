"""One example of each convex function and rule, with its twin in CVXPY."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from nonsmooth_jax import functions as F
from nonsmooth_jax import sets

RNG = np.random.default_rng(7)
W = np.array([1.0, 0.5, 0.0, 2.0, 1.5, 0.7])
SLOPES = np.array([2.0, 1.4, 1.4, 0.6, 0.3, 0.0])
LABELS = np.array([1, -1, -1, 1, 1, -1])
GROUPS = np.array([0, 0, 2, 2, -1, 2])
GROUP_WEIGHTS = np.array([1.0, 5.0, 2.0])
C = RNG.normal(size=6)
A = RNG.normal(size=(4, 6))
B = RNG.normal(size=4)
ROTATION = np.linalg.qr(RNG.normal(size=(6, 6)))[0]
SPARSE = scipy.sparse.csr_array(A)


class Case(NamedTuple):
    build: Callable  # From a positive parameter, which is 1 in `twin`.
    twin: Callable  # A CVXPY expression, or one and a list of constraints.
    shape: tuple = (6,)
    closed_conjugate: bool = True


def weighted(terms):
    return cp.sum(cp.multiply(W, terms))


def group_norms(z):
    return cp.norm(z[:2]) + 2 * cp.norm(z[GROUPS == 2])


def sorted_l1(z):
    drops = -np.diff(SLOPES, append=0)
    return sum(drop * cp.sum_largest(cp.abs(z), k + 1) for k, drop in enumerate(drops) if drop)


def box_excess(z):
    return cp.pos(cp.abs(z) - 0.5)


CASES = {
    "zero": Case(lambda w: F.Zero(), lambda z: 0 * cp.sum(z)),
    "linear": Case(lambda w: F.Linear(w * C), lambda z: C @ z),
    "l1": Case(lambda w: F.L1(w * W), lambda z: weighted(cp.abs(z))),
    "non_negative_l1": Case(lambda w: F.NonNegativeL1(w * W), lambda z: (weighted(z), [z >= 0])),
    "pinball": Case(
        lambda w: F.Pinball(0.3 * w, W), lambda z: weighted(cp.maximum(0.3 * z, -0.7 * z))
    ),
    "hinge": Case(
        lambda w: F.Hinge(w * W, LABELS), lambda z: weighted(cp.pos(1 - cp.multiply(LABELS, z)))
    ),
    "squared_l2": Case(lambda w: F.SquaredL2(w * W), lambda z: weighted(z**2) / 2),
    "elastic_net": Case(
        lambda w: F.ElasticNet(0.5 * w, w * W), lambda z: (cp.norm1(z) + weighted(z**2)) / 2
    ),
    "huber": Case(lambda w: F.Huber(0.8 * w, W), lambda z: weighted(cp.huber(z, 0.8)) / 2),
    "logistic": Case(
        lambda w: F.Logistic(w * W, LABELS),
        lambda z: weighted(cp.logistic(-cp.multiply(LABELS, z))),
    ),
    "log_barrier": Case(lambda w: F.LogBarrier(2 * w), lambda z: -2 * cp.sum(cp.log(z))),
    "entropy": Case(lambda w: F.NegativeEntropy(2 * w), lambda z: -2 * cp.sum(cp.entr(z))),
    "l2": Case(lambda w: F.L2(2 * w), lambda z: 2 * cp.norm(z)),
    "group_l2": Case(lambda w: F.GroupL2(w * GROUP_WEIGHTS, GROUPS), group_norms),
    "group_l2_axis": Case(
        lambda w: F.GroupL2(w * W[:4], axis=-1), lambda z: W[:4] @ cp.norm(z, axis=1), (4, 3)
    ),
    "sparse_group": Case(
        lambda w: F.SparseGroup(0.3 * w, GROUP_WEIGHTS, GROUPS),
        lambda z: 0.3 * cp.norm1(z) + group_norms(z),
    ),
    "linf": Case(lambda w: F.Linf(2 * w), lambda z: 2 * cp.norm_inf(z)),
    "max": Case(lambda w: F.Max(2 * w), lambda z: 2 * cp.max(z)),
    "sum_largest": Case(lambda w: F.SumLargest(2, 1.5 * w), lambda z: 1.5 * cp.sum_largest(z, 2)),
    "sorted_l1": Case(lambda w: F.SortedL1(w * SLOPES), sorted_l1),
    "total_variation": Case(
        lambda w: F.TotalVariation1D(w * W[:5]), lambda z: W[:5] @ cp.abs(cp.diff(z))
    ),
    "fused_lasso": Case(lambda w: F.FusedLasso(0.3 * w, w), lambda z: 0.3 * cp.norm1(z) + cp.tv(z)),
    "quadratic": Case(
        lambda w: F.Quadratic(w * A.T @ A, w * C), lambda z: cp.sum_squares(A @ z) / 2 + C @ z
    ),
    "least_squares": Case(
        lambda w: F.LeastSquares(w * A, B), lambda z: cp.sum_squares(A @ z - B) / 2
    ),
    "sparse_least_squares": Case(
        lambda w: F.LeastSquares(SPARSE, w * B),
        lambda z: cp.sum_squares(A @ z - B) / 2,
        closed_conjugate=False,
    ),
    "nuclear": Case(F.Nuclear, cp.normNuc, (4, 3)),
    "spectral": Case(lambda w: F.Spectral(2 * w), lambda z: 2 * cp.sigma_max(z), (3, 4)),
    "log_det": Case(F.NegativeLogDet, lambda z: (-cp.log_det(z), [z == z.T]), (3, 3)),
    "singular_values": Case(
        lambda w: F.OfSingularValues(F.L2(2 * w)), lambda z: 2 * cp.norm(z, "fro"), (3, 3)
    ),
    "indicator": Case(lambda w: F.Indicator(sets.L2Ball(w)), lambda z: (0, [cp.norm(z) <= 1])),
    "support": Case(lambda w: F.Support(sets.Simplex(w)), cp.max),
    "distance": Case(
        lambda w: F.Distance(sets.Box(-0.5 * w, 0.5), 2 * w), lambda z: 2 * cp.norm(box_excess(z))
    ),
    "squared_distance": Case(
        lambda w: F.SquaredDistance(sets.Box(-0.5 * w, 0.5), 2 * w),
        lambda z: cp.sum_squares(box_excess(z)),
    ),
    "scaled": Case(lambda w: F.Scaled(F.Huber(), 2 * w), lambda z: cp.sum(cp.huber(z))),
    "translated": Case(
        lambda w: F.Translated(F.NonNegativeL1(w), w * C), lambda z: (cp.sum(z - C), [z >= C])
    ),
    "plus_linear": Case(lambda w: F.PlusLinear(F.L2(w), w * C), lambda z: cp.norm(z) + C @ z),
    "plus_quadratic": Case(
        lambda w: F.PlusQuadratic(F.L1(), 2 * w, w * C),
        lambda z: cp.norm1(z) + cp.sum_squares(z - C),
    ),
    "envelope": Case(
        lambda w: F.MoreauEnvelope(F.L1(), 0.5 * w), lambda z: cp.sum(cp.huber(z, 0.5))
    ),
    "orthogonal": Case(
        lambda w: F.OrthogonalComposition(F.L1(w), ROTATION[:4]),
        lambda z: cp.norm1(ROTATION[:4] @ z),
    ),
}
