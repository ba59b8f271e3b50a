"""Subgradients, subdifferentials and optimality checks for plain JAX code."""

from nonsmooth_jax.calculus.kkt import KKTResidual, kkt_residual
from nonsmooth_jax.calculus.local_model import UnsupportedOperationError
from nonsmooth_jax.calculus.optimality import (
    Certificate,
    is_optimal,
    max_affine_certificate,
    optimality_certificate,
    steepest_descent_direction,
)
from nonsmooth_jax.calculus.oracle_check import OracleCheck, check_oracle
from nonsmooth_jax.calculus.subdifferentials import (
    Subdifferential,
    directional_derivative,
    subdifferential,
)
from nonsmooth_jax.calculus.subgradient import subgrad, value_and_subgrad

__all__ = [
    "Certificate",
    "KKTResidual",
    "OracleCheck",
    "Subdifferential",
    "UnsupportedOperationError",
    "check_oracle",
    "directional_derivative",
    "is_optimal",
    "kkt_residual",
    "max_affine_certificate",
    "optimality_certificate",
    "steepest_descent_direction",
    "subdifferential",
    "subgrad",
    "value_and_subgrad",
]
