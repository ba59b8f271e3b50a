"""Oracle calls of the candidates for the default, on the classic problems and on awkward copies.

python -m benchmarks.blackbox_calls --data DIR [--methods NAME ...]

A cell holds the calls that reached 1e-6 (1 + |f*|), or else the error after 1,000. The copies have
variables in units from 1e-2 to 1e2, the start moved by about 1e4, or the objective times 1e6.
"""

import jax
import numpy as np

import nonsmooth_jax as nsj
from benchmarks import blackbox_problems, common
from benchmarks.blackbox import NAMED, TARGET_CALLS, TOL, cell, progress

METHODS = ("bundle", "level_bundle", "r_algorithm", "distance_over_gradients")


@jax.jit
def step(method, state, x, value, slope):
    """Driving the method from Python compiles it once for all the problems of one size."""
    _, state = method.update(slope, state, x, value=value, grad=slope)
    return state.report.target, state


def count_calls(name, oracle, problem, units=1.0, shift=0.0, scale=1.0):
    method, x = getattr(nsj, name)(), (problem.x0 + shift) / units
    state, values = jax.jit(method.init)(x), []
    for _ in range(TARGET_CALLS):
        value, slope = map(np.asarray, oracle(units * np.asarray(x)))
        values.append(value)
        if value - problem.minimum <= TOL * (1 + abs(problem.minimum)):
            break
        x, state = step(method, state, x, scale * value, scale * units * slope)
    return cell(*progress(values, problem.minimum))


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = common.configure(parser, needs_data=True)
    common.print_header("problem", "n", *options.methods, "units", "far start", "times 1e6")
    for name, problem in blackbox_problems.classic_problems(options.data).items():
        size, rng = len(problem.x0), np.random.default_rng(0)
        oracle = jax.jit(nsj.value_and_subgrad(problem.fun))
        # The other methods run on the hard problems alone.
        cells = [
            count_calls(method, oracle, problem) if method == "bundle" or name in NAMED else ""
            for method in options.methods
        ]
        # An exponential would overflow at so far a start.
        shift = (10 if "CB" in name else 1e4) * rng.normal(size=size)
        changes = {"units": 10 ** rng.uniform(-2, 2, size)}, {"shift": shift}, {"scale": 1e6}
        cells += [count_calls("bundle", oracle, problem, **change) for change in changes]
        common.print_row(name, size, *cells)


if __name__ == "__main__":
    main()
