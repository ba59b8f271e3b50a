"""The check that a solver is plain JAX on accelerators, which needs none to be present."""

import re

import jax


def assert_lowers_without_callbacks(function, *args):
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*args)
    assert not re.search(r"custom_call @\w*callback|is_host_transfer", exported.mlir_module())
