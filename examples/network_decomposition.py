"""Five regions of a power grid trade over tie lines and share a cap on emissions."""

import jax
import numpy as np

from nonsmooth_jax import decomposition as dc

# Demand in GW, then each generator's capacity in GW, cost in $/MWh and emissions in t/MWh.
REGIONS = {
    "north": (2.0, [(5.0, 5.0, 0.0), (1.0, 60.0, 0.4)]),
    "city": (7.0, [(3.0, 55.0, 0.4), (2.0, 90.0, 0.6)]),
    "valley": (3.0, [(5.0, 25.0, 1.0), (2.0, 50.0, 0.4), (1.0, 2.0, 0.0)]),
    "coast": (2.5, [(4.0, 3.0, 0.0)]),
    "south": (4.0, [(3.0, 30.0, 0.9), (3.0, 52.0, 0.4)]),
}
# Each line is a net, whose value is the flow from the first region to the second, within a limit.
LINES = [
    ("north", "city", 2.0),
    ("valley", "city", 3.0),
    ("coast", "south", 1.0),
    ("south", "city", 1.5),
    ("north", "valley", 0.5),
]
EMISSION_CAP = 6.0
# Each GW of a generator's output adds this much to its cost per MWh.
STEEPNESS = 2.0


def region(name):
    """Its variables are the output of its generators, and then the flow on each of its lines."""
    demand, generators = REGIONS[name]
    capacity, cost, emissions = np.transpose(generators)
    nets = [net for net, line in enumerate(LINES) if name in line]
    inflow = np.array([1.0 if LINES[net][1] == name else -1.0 for net in nets])
    limit, ones = np.array([LINES[net][2] for net in nets]), np.ones_like(cost)
    return dc.Quadratic(
        np.diag(np.append(STEEPNESS * ones, 0 * limit)),
        np.append(cost, 0 * limit),
        A_eq=[np.append(ones, inflow)],
        b_eq=[demand],
        bounds=(np.append(0 * capacity, -limit), np.append(capacity, limit)),
        usage=[np.append(emissions, 0 * limit)],
        nets=nets,
    )


def main(small=False):
    problem = dc.Problem([region(name) for name in REGIONS], capacity=[EMISSION_CAP])
    methods = ["dual"] if small else ["dual", "primal", "admm"]
    results = {method: dc.solve(problem, method, history=True) for method in methods}
    for method, result in results.items():
        bounds = f"between {result.lower_bound:.4f} and {result.value:.4f} k$/h"
        print(f"{method}: the least cost is {bounds}, after {result.steps} rounds")

    result = results["dual"]
    print(f"Emissions are priced at {result.dual[0]:.2f} $/t.")
    for (source, sink, limit), flow in zip(LINES, result.nets, strict=True):
        print(f"{source:>6} to {sink:<6} {flow:5.2f} of {limit} GW")
    return results


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
