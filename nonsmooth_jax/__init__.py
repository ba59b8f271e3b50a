"""Nonsmooth convex optimisation in JAX."""

import importlib
from typing import Any

_PACKAGES = ("atoms", "decomposition", "functions", "interop", "io", "linalg", "sets", "steps")
_FLATTENED = (
    "core", "linalg", "atoms", "calculus", "methods", "driver", "lp", "models", "io",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in _PACKAGES or name in _FLATTENED:
        return importlib.import_module(f"{__name__}.{name}")
    for package in _FLATTENED if not name.startswith("_") else ():
        try:
            module = importlib.import_module(f"{__name__}.{package}")
        except ModuleNotFoundError as error:
            if error.name != f"{__name__}.{package}":
                raise
            continue
        if name in getattr(module, "__all__", ()):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
