"""Convex sets: projection, membership, normal cone, support and linear minimisation."""

from nonsmooth_jax.sets.affine import Affine
from nonsmooth_jax.sets.balls import L2Ball
from nonsmooth_jax.sets.base import ConvexSet
from nonsmooth_jax.sets.box import Box, LinfBall, NonNegative
from nonsmooth_jax.sets.simplex import L1Ball, Simplex

__all__ = ["Affine", "Box", "ConvexSet", "L1Ball", "L2Ball", "LinfBall", "NonNegative", "Simplex"]
