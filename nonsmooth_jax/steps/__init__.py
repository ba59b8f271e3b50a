"""Step-size rules for the subgradient methods and mirror descent."""

from nonsmooth_jax.steps.guarantee import guarantee
from nonsmooth_jax.steps.rules import (
    StepRule,
    constant,
    constant_length,
    diminishing,
    fixed_budget,
    polyak,
    polyak_estimated,
    square_summable,
    target_accuracy,
)

__all__ = [
    "StepRule",
    "constant",
    "constant_length",
    "diminishing",
    "fixed_budget",
    "guarantee",
    "polyak",
    "polyak_estimated",
    "square_summable",
    "target_accuracy",
]
