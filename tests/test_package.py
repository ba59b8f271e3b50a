"""The public names, and what importing the package costs."""

import importlib
import subprocess
import sys

import pytest

import nonsmooth_jax as nsj


def test_every_public_name_resolves_and_has_a_docstring():
    public = {name: getattr(nsj, name) for name in nsj.__all__}
    for namespace in ("atoms", "decomposition", "functions", "io", "linalg", "sets", "steps"):
        module = public[namespace]
        public |= {f"{namespace}.{name}": getattr(module, name) for name in module.__all__}
    # A dataclass without a docstring gets its signature as one.
    docstrings = {name: thing.__doc__ or f"{thing.__name__}(" for name, thing in public.items()}
    assert not [
        name for name, doc in docstrings.items() if doc.startswith(f"{name.split('.')[-1]}(")
    ]
    assert set(nsj.__all__) <= set(dir(nsj))


@pytest.mark.parametrize("package", ["core", "calculus", "methods", "driver", "lp", "models"])
def test_the_top_level_has_all_that_type_checkers_see(package):
    assert set(importlib.import_module(f"nonsmooth_jax.{package}").__all__) <= set(nsj.__all__)


def test_a_misspelt_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="minimise"):
        _ = nsj.minimise


def test_importing_loads_no_extra_and_starts_no_backend():
    program = """
import sys
import nonsmooth_jax
assert [name for name in sys.modules if name.startswith("nonsmooth_jax.")] == []

from nonsmooth_jax import *
assert not {"sklearn", "cvxpy", "matplotlib", "pandas", "flax"} & sys.modules.keys()

import jax
jax.config.update("jax_num_cpu_devices", 3)  # Refused once a backend has started.
assert jax.device_count("cpu") == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True)
