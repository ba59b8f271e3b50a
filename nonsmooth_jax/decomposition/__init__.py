"""Primal and dual decomposition, and ADMM, on one device or many."""

from nonsmooth_jax.decomposition.checkpoint import load, save
from nonsmooth_jax.decomposition.problem import Problem
from nonsmooth_jax.decomposition.result import DecompositionResult, State
from nonsmooth_jax.decomposition.sharding import distribute, local_rows
from nonsmooth_jax.decomposition.solve import solve
from nonsmooth_jax.decomposition.subsystems.convex import Convex
from nonsmooth_jax.decomposition.subsystems.custom import Custom
from nonsmooth_jax.decomposition.subsystems.quadratic import Quadratic

__all__ = [
    "Convex",
    "Custom",
    "DecompositionResult",
    "Problem",
    "Quadratic",
    "State",
    "distribute",
    "load",
    "local_rows",
    "save",
    "solve",
]
