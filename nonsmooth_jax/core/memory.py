"""Refusing a dense method at once, where it would not fit in memory."""

import contextlib
import math
import os
from pathlib import Path

import jax

# Below this, asking for the limits would cost more than it could save.
_SURELY_FITS = 2**26


def shortfall(needed: float, purpose: str) -> str | None:
    """Why `needed` bytes cannot be had, if they cannot, in words that follow a method's name."""
    if needed < _SURELY_FITS or needed <= (held := available()):
        return None
    return (
        f"would need {needed / 1e9:.3g} GB for {purpose}, and the memory holds {held / 1e9:.3g} GB"
    )


def require_memory(method: str, needed: float, purpose: str, alternative: str) -> None:
    """Raise a `ValueError` that names the alternative, unless `needed` bytes can be had."""
    if reason := shortfall(needed, purpose):
        raise ValueError(f"{method} {reason}. {alternative}")


def available() -> float:
    """The bytes that this process may use: the device's, or the least of the host's limits."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)
