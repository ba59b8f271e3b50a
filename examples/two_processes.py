"""Two processes fit one non-negative regression, and neither sees the other's patients."""

import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

from nonsmooth_jax import decomposition as dc


def clinics(X, y):
    """A stack with one least-squares cost for each clinic. Every coefficient is on a net."""
    P, q = X.swapaxes(1, 2) @ X, -np.einsum("kij,ki->kj", X, y)
    return dc.Quadratic(P, q, bounds=(0, None), nets=np.arange(X.shape[2]))


def join(address, rank):
    """Become one of two processes, with float64. This must come before any use of a device."""
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        # These bound the wait for a process that never comes, falls silent, or has died.
        initialization_timeout=120,
        heartbeat_timeout_seconds=30,
        shutdown_timeout_seconds=30,
    )
    return jax.sharding.Mesh(jax.devices(), "subsystems")


def work(folder, address, rank):
    """What each process runs."""
    mesh = join(address, rank)
    stack = dc.distribute(clinics(**np.load(folder / f"patients{rank}.npz")), mesh)
    result = dc.solve(dc.Problem(stack), "admm", mesh=mesh)
    fields = {name: getattr(result, name) for name in ("nets", "value", "gap", "steps", "success")}
    np.savez(folder / f"answer{rank}.npz", own=dc.local_rows(result.x[0]), **fields)


def launch(*arguments, **options):
    """Start two Python processes, each with a free local address and its rank as last arguments."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    env = os.environ | {"JAX_PLATFORMS": "cpu", "no_grpc_proxy": "127.0.0.1"}
    command = [sys.executable, *arguments, address]
    return [subprocess.Popen([*command, rank], env=env, **options) for rank in "01"]


def main(small=False):
    from sklearn.datasets import load_diabetes

    X, y = load_diabetes(return_X_y=True)
    X = (X / X.std(axis=0))[:440, : 4 if small else None].reshape(8, 55, -1)
    y = ((y - y.mean()) / y.std())[:440].reshape(8, 55)
    with tempfile.TemporaryDirectory() as folder:
        for rank, own in enumerate([slice(0, 4), slice(4, 8)]):
            np.savez(Path(folder, f"patients{rank}.npz"), X=X[own], y=y[own])
        codes = [process.wait() for process in launch(__file__, folder)]
        if any(codes):
            raise RuntimeError(f"the processes ended with exit codes {codes}")
        answers = [dict(np.load(Path(folder, f"answer{rank}.npz"))) for rank in "01"]

    alone = dc.solve(dc.Problem(clinics(X, y)), "admm")
    first = answers[0]
    print(f"Two processes: {first['value']:.6f} after {first['steps']} rounds")
    print(f"One process:   {alone.value:.6f} after {alone.steps} rounds")
    print("Coefficients:", first["nets"].round(3))
    return {"X": X, "y": y, "two": answers, "one": alone}


if __name__ == "__main__":
    if len(sys.argv) > 1:
        work(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
    else:
        jax.config.update("jax_enable_x64", True)
        main()
