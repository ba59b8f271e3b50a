"""Presolve: shrink a concrete program on the host, and carry answers and rays back.

Each reduction treats all the rows or columns that it applies to at once, with NumPy and SciPy.
Presolve declares no status: a contradiction stays in the model, for a solver to prove.

Reference: Andersen and Andersen, "Presolving in linear programming", 1995.
"""

from nonsmooth_jax.lp.presolve.driver import Presolved, presolve

__all__ = ["Presolved", "presolve"]
