"""Function objects: value, proximal operator and conjugate, and rules that build new ones."""

from nonsmooth_jax.functions.base import Function
from nonsmooth_jax.functions.groups import L2, GroupL2, SparseGroup
from nonsmooth_jax.functions.logarithmic import LogBarrier, Logistic, NegativeEntropy
from nonsmooth_jax.functions.nonconvex import L0, MCP, SCAD
from nonsmooth_jax.functions.of_sets import (
    Distance,
    Indicator,
    SquaredDistance,
    Support,
    as_function,
)
from nonsmooth_jax.functions.ordered import Linf, Max, SortedL1, SumLargest
from nonsmooth_jax.functions.orthogonal import OrthogonalComposition
from nonsmooth_jax.functions.piecewise_linear import L1, Hinge, Linear, NonNegativeL1, Pinball, Zero
from nonsmooth_jax.functions.piecewise_quadratic import ElasticNet, Huber, SquaredL2
from nonsmooth_jax.functions.quadratic import LeastSquares, Quadratic
from nonsmooth_jax.functions.rules import (
    MoreauEnvelope,
    PlusLinear,
    PlusQuadratic,
    Scaled,
    Translated,
)
from nonsmooth_jax.functions.spectral import (
    NegativeLogDet,
    Nuclear,
    OfEigenvalues,
    OfSingularValues,
    Spectral,
)
from nonsmooth_jax.functions.sums import Masked, SeparableSum
from nonsmooth_jax.functions.total_variation import FusedLasso, TotalVariation1D

__all__ = [
    "L0",
    "L1",
    "L2",
    "MCP",
    "SCAD",
    "Distance",
    "ElasticNet",
    "Function",
    "FusedLasso",
    "GroupL2",
    "Hinge",
    "Huber",
    "Indicator",
    "LeastSquares",
    "Linear",
    "Linf",
    "LogBarrier",
    "Logistic",
    "Masked",
    "Max",
    "MoreauEnvelope",
    "NegativeEntropy",
    "NegativeLogDet",
    "NonNegativeL1",
    "Nuclear",
    "OfEigenvalues",
    "OfSingularValues",
    "OrthogonalComposition",
    "Pinball",
    "PlusLinear",
    "PlusQuadratic",
    "Quadratic",
    "Scaled",
    "SeparableSum",
    "SortedL1",
    "SparseGroup",
    "Spectral",
    "SquaredDistance",
    "SquaredL2",
    "SumLargest",
    "Support",
    "TotalVariation1D",
    "Translated",
    "Zero",
    "as_function",
]
