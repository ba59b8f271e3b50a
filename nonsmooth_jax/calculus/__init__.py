"""Subgradients, subdifferentials and optimality checks for plain JAX code."""

from nonsmooth_jax.calculus.subgradient import subgrad, value_and_subgrad

__all__ = ["subgrad", "value_and_subgrad"]
