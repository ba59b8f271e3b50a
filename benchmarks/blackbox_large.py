"""The methods with linear memory, on one of Haarala's problems with many variables.

python -m benchmarks.blackbox_large [--size N] [--calls K]
"""

import functools

import jax

import nonsmooth_jax as nsj
from benchmarks import blackbox_problems, common

METHODS = (nsj.distance_over_gradients, nsj.bundle, nsj.level_bundle)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--size", type=int, default=100_000)
    parser.add_argument("--calls", type=int, default=100)
    options = common.configure(parser)
    fun, x0, minimum = blackbox_problems.chained_problems(options.size)["Chained CB3 II"]
    common.print_header("method", "calls", "relative error", "s", "compile s", "working MB")
    for build in METHODS:
        solve = functools.partial(nsj.minimize, fun, method=build(), max_steps=options.calls)
        compiling, compiled = common.timed(lambda solve=solve: jax.jit(solve).lower(x0).compile())
        seconds, result = common.timed(functools.partial(compiled, x0))
        error = f"{(result.value - minimum) / (1 + abs(minimum)):.0e}"
        memory = compiled.memory_analysis().temp_size_in_bytes / 1e6
        common.print_row(f"`{build.__name__}`", result.steps, error, seconds, compiling, memory)
    print(f"\nPeak memory {common.peak_memory() / 1e9:.2f} GB.")


if __name__ == "__main__":
    main()
