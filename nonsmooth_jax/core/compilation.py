"""Compiler settings for solvers that are compiled anew for every shape or sparsity pattern."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax


@functools.cache
def compiled_quickly(function: Callable[..., Any], static: int = 0) -> Callable[..., Any]:
    """`jax.jit`, for calls outside any other `jit`. On a CPU it compiles in half the time.

    The first `static` arguments are not arrays.
    """
    return jax.jit(function, static_argnums=range(static), compiler_options=_options())


@functools.cache
def _options() -> dict[str, Any]:
    wanted: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
    }
    if not jax.config.read("jax_disable_most_optimizations"):
        wanted["xla_backend_optimization_level"] = 2
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


def _is_known(name: str, value: Any) -> bool:
    """XLA's options come and go between releases, and it refuses one that it does not have."""
    if name in os.environ.get("XLA_FLAGS", ""):
        return False  # The user's own setting stands.
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
