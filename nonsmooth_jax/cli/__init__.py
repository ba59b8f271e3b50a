"""The `nonsmooth-jax` command."""

from nonsmooth_jax.cli.application import main

__all__ = ["main"]
