"""The compilation cache, which spares a second run most of its wait."""

import contextlib
import os
from pathlib import Path

import jax

_MAX_BYTES = 2**29


def enable() -> None:
    """Keep compiled code in the user's cache folder, unless JAX has been given another."""
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    # A home that is missing or read-only only costs time.
    with contextlib.suppress(OSError, RuntimeError):
        root = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(root or Path.home() / ".cache", "nonsmooth-jax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # Its files are run as code.
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            trim(folder, _MAX_BYTES)


def trim(folder: Path, max_bytes: int) -> None:
    """Delete the oldest entries. JAX's own limit would need a further dependency."""
    entries = [(file.stat(), file) for file in folder.glob("*-cache")]
    total = 0
    for status, file in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > max_bytes:
            file.unlink(missing_ok=True)
