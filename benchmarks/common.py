"""Arguments, timing and tables that the benchmarks share."""

import argparse
import os
import resource
import statistics
import sys
import time
from pathlib import Path

import jax


def parser(description):
    """An argument parser with the options that every benchmark takes."""
    made = argparse.ArgumentParser(description=description)
    made.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("NONSMOOTH_JAX_DATA"),
        help="folder of the public data sets (default: $NONSMOOTH_JAX_DATA)",
    )
    made.add_argument("--device", choices=["cpu", "gpu", "tpu"], default="cpu")
    return made


def require_data(made, options):
    """Stop unless the folder of data exists."""
    if not (options.data and options.data.is_dir()):
        made.error("--data must name the folder of the public data sets")


def configure(made, *, needs_data=False):
    """Parse the command line, and set JAX to float64 on the chosen device."""
    options = made.parse_args()
    if needs_data:
        require_data(made, options)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_default_device", jax.devices(options.device)[0])
    return options


def timed(call):
    """Seconds that one call takes, and what it returned."""
    began = time.perf_counter()
    answer = jax.block_until_ready(call())
    return time.perf_counter() - began, answer


def median_time(call, *, repeats=7, budget=1.5):
    """Median seconds of warm calls, of which there are fewer once `budget` seconds are spent."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        times.append(timed(call)[0])
    return statistics.median(times)


def peak_memory():
    """The most bytes that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def print_header(*columns):
    """Begin a Markdown table."""
    print()
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_row(*cells):
    """Print one row of a Markdown table at once, so that a long run shows its progress."""
    print("| " + " | ".join(_format(cell) for cell in cells) + " |", flush=True)


def _format(cell):
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:,.0f}" if 100 <= abs(cell) < 1e7 else f"{cell:.3g}"
