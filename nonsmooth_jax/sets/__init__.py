"""Convex sets: projection, membership, normal cone, support and linear minimisation."""

from nonsmooth_jax.sets.affine import Affine
from nonsmooth_jax.sets.balls import L2Ball
from nonsmooth_jax.sets.base import ConvexSet
from nonsmooth_jax.sets.box import Box, LinfBall, NonNegative
from nonsmooth_jax.sets.box_hyperplane import BoxHyperplane
from nonsmooth_jax.sets.intersection import Intersection
from nonsmooth_jax.sets.matrices import NuclearBall, SemidefiniteCone
from nonsmooth_jax.sets.monotone import MonotoneCone
from nonsmooth_jax.sets.planes import HalfSpace, Hyperplane
from nonsmooth_jax.sets.product import Product
from nonsmooth_jax.sets.second_order import SecondOrderCone
from nonsmooth_jax.sets.simplex import L1Ball, Simplex

__all__ = [
    "Affine",
    "Box",
    "BoxHyperplane",
    "ConvexSet",
    "HalfSpace",
    "Hyperplane",
    "Intersection",
    "L1Ball",
    "L2Ball",
    "LinfBall",
    "MonotoneCone",
    "NonNegative",
    "NuclearBall",
    "Product",
    "SecondOrderCone",
    "SemidefiniteCone",
    "Simplex",
]
