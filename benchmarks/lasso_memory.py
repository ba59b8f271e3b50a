"""The memory that a lasso adds to its process: on a dense matrix, and on more and more text."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import nonsmooth_jax as nsj
from benchmarks import common
from benchmarks.lasso_data import dense_problem, text_problem


def resident(field):
    """Bytes that this process holds now (VmRSS), or held at its peak (VmHWM). Linux only."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", status)[1])


def measure(X, y):
    """The bytes that a first call adds at its peak, compiler included, and its status."""
    jax.config.update("jax_enable_x64", True)
    nsj.lasso(np.eye(2), np.ones(2), 0.1)  # The compiler's own start-up is no cost of this matrix.
    lam = 0.1 * np.abs(X.T @ (y - y.mean())).max()
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak so far.
    before = resident("VmRSS")
    fit = jax.block_until_ready(nsj.lasso(X, y, lam, fit_intercept=True))
    return resident("VmHWM") - before, nsj.Status(int(fit.status)).name


def problems(data):
    """Each problem's name, matrix, targets, and the bytes of its matrix."""
    X, y = dense_problem(data, "synthetic")
    yield "synthetic", X, y, X.nbytes
    X, y = text_problem(data, "imdb5k")
    for copies in (1, 10):
        many = scipy.sparse.block_diag([X] * copies, format="csc")
        size = many.data.nbytes + many.indices.nbytes + many.indptr.nbytes
        yield f"imdb5k × {copies}", many, np.tile(y, copies), size


def main():
    options = common.configure(common.parser(__doc__), needs_data=True)
    common.print_header("problem", "shape", "X, MB", "added, MB", "ratio", "status")
    for name, X, y, size in problems(options.data):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            added, status = fresh.submit(measure, X, y).result()
        shape = "{:,} × {:,}".format(*X.shape)
        common.print_row(name, shape, size / 1e6, added / 1e6, added / size, status)


if __name__ == "__main__":
    main()
