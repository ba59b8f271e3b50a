"""The three classic examples, and CVXPY's answer to any problem made of quadratic subsystems."""

import cvxpy as cp
import jax
import numpy as np

from nonsmooth_jax import decomposition as dc

NETLIST = [[0], [0, 1, 2], [1, 3], [0], [2, 3]]


def max_affine(seed):
    """Two maxima of 100 affine functions of 20 private variables and one that is shared."""
    rng = np.random.default_rng(seed)
    parts = [{"pieces": (rng.normal(size=(100, 21)), rng.normal(size=100))} for _ in range(2)]
    return [part | {"nets": [0]} for part in parts], {}


def shared_resources(seed):
    """Two QPs in 20 variables with 100 inequalities each, which share two resources."""
    rng = np.random.default_rng(seed)

    def part():
        root = rng.normal(size=(20, 20))
        P, q = root @ root.T / 20 + 0.1 * np.eye(20), rng.normal(size=20)
        A_ub, b_ub = rng.normal(size=(100, 20)), rng.uniform(0.5, 1.5, 100)
        usage = rng.normal(size=(2, 20)) - 0.5 * q
        return {"P": P, "q": q, "A_ub": A_ub, "b_ub": b_ub, "usage": usage}

    return [part(), part()], {"capacity": np.zeros(2)}


def hypergraph(seed):
    """Five quadratic plus piecewise-linear subsystems, with 9 public variables on 4 nets."""
    rng = np.random.default_rng(seed)

    def part(nets):
        size = 10 + len(nets)
        root = rng.normal(size=(size, size))
        pieces = (rng.normal(size=(8, size)), rng.normal(size=8))
        P = root @ root.T / size + 0.5 * np.eye(size)
        return {"P": P, "q": rng.normal(size=size), "pieces": pieces, "nets": nets}

    return [part(nets) for nets in NETLIST], {}


def build(parts, coupling, dtype=np.float64):
    def cast(leaf):
        return leaf.astype(dtype) if isinstance(leaf, np.ndarray) and leaf.dtype == float else leaf

    return dc.Problem([dc.Quadratic(**part) for part in jax.tree.map(cast, parts)], **coupling)


def whole(parts, coupling):
    """The undecomposed problem, its variables, and its resource constraints."""
    capacity = np.asarray(coupling.get("capacity", []), float)
    exact = np.broadcast_to(coupling.get("equality", False), capacity.shape)
    cost, constraints, variables, nets, used = 0, [], [], {}, [0] * len(capacity)
    for part in parts:
        x = cp.Variable(np.shape(part["q"] if "q" in part else part["pieces"][0])[-1])
        variables.append(x)
        if "P" in part:
            cost += cp.quad_form(x, cp.psd_wrap(part["P"])) / 2
        if "q" in part:
            cost += part["q"] @ x
        if "pieces" in part:
            cost += cp.max(part["pieces"][0] @ x + part["pieces"][1])
        if "A_ub" in part:
            constraints.append(part["A_ub"] @ x <= part["b_ub"])
        if "A_eq" in part:
            constraints.append(part["A_eq"] @ x == part["b_eq"])
        for sign, bound in zip((-1, 1), part.get("bounds", ()), strict=False):
            finite = np.flatnonzero(np.isfinite(bound))
            constraints += [sign * x[finite] <= sign * bound[finite]] if len(finite) else []
        for row, amounts in enumerate(part.get("usage", [])):
            used[part.get("resources", range(len(capacity)))[row]] += amounts @ x
        for back, net in enumerate(reversed(part.get("nets", []))):
            nets.setdefault(net, []).append(x[-1 - back])
    constraints += [port == ports[0] for ports in nets.values() for port in ports[1:]]
    shared = [u == c if e else u <= c for u, c, e in zip(used, capacity, exact, strict=True)]
    return cp.Problem(cp.Minimize(cost), constraints + shared), variables, shared


def optimum(parts, coupling):
    """The optimal value, which is infinite if there is none."""
    problem = whole(parts, coupling)[0]
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def assert_honest(result, parts, coupling, best=None, slack=1e-8):
    """The bounds hold, and a finite value is the cost of a feasible point."""
    best = optimum(parts, coupling) if best is None else best
    margin = slack * (1 + abs(best))
    assert result.lower_bound <= best + margin
    assert result.value >= best - margin
    assert result.gap >= result.value - best - margin
    if np.isfinite(result.value):
        problem, variables, _ = whole(parts, coupling)
        for variable, x in zip(variables, result.x, strict=True):
            variable.value = np.asarray(x, float)
        size = 1 + max(np.abs(x).max() for x in result.x)
        assert all(np.max(c.violation()) <= 10 * slack * size for c in problem.constraints)
        assert abs(problem.objective.value - result.value) <= margin


def assert_solved(result, parts, coupling, tol=1e-6, slack=1e-8):
    best = optimum(parts, coupling)
    assert result.success, result
    assert_honest(result, parts, coupling, best, slack)
    assert result.gap <= tol * (1 + abs(best)) * 1.01


def awkward(seed, *, cost=1.0, length=1.0):
    """Three subsystems of one shape whose parts come and go: LPs, singular QPs, free and fixed
    variables, repeated rows, and now and then no feasible point or no minimum."""
    rng = np.random.default_rng(seed)
    shared, lattice = rng.normal(), rng.random() < 0.3

    def matrix(rows, chance):
        entries = rng.normal(size=(rows, 5)) * (rng.random((rows, 1)) < chance)
        return np.round(entries) if lattice else entries

    def part():
        inside = np.append(rng.normal(size=4), shared)
        root, A_ub, A_eq = matrix(5, rng.choice([0, 0.4, 1])), matrix(6, 0.7), matrix(2, 0.3)
        A_eq[1] = A_eq[0] if rng.random() < 0.2 else A_eq[1]
        widths = rng.choice([0, 0.5, 2, np.inf], (2, 5), p=[0.1, 0.25, 0.25, 0.4])
        b_ub = A_ub @ inside + rng.choice([0, 0.3, 1], 6)
        pieces = matrix(4, rng.choice([0, 1])), rng.normal(size=4)
        usage = matrix(2, 0.9)
        return usage @ inside, {
            "P": root.T @ root * cost / length**2,
            "q": matrix(1, 0.9)[0] * cost / length,
            "pieces": (pieces[0] * cost / length, pieces[1] * cost),
            "A_ub": A_ub,
            "b_ub": b_ub * length,
            "A_eq": A_eq,
            "b_eq": A_eq @ inside * length,
            "bounds": ((inside - widths[0]) * length, (inside + widths[1]) * length),
            "usage": usage,
            "nets": [0],
        }

    used, parts = zip(part(), part(), part(), strict=True)
    capacity = sum(used) + rng.choice([0, 1, -10], 2, p=[0.5, 0.4, 0.1])
    return list(parts), {"capacity": capacity * length, "equality": rng.random(2) < 0.3}
