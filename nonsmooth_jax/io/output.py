"""Output files, which are written whole or not at all."""

import contextlib
import io
import os
from collections.abc import Iterator
from typing import IO

from nonsmooth_jax.core.files import write_bytes
from nonsmooth_jax.io.errors import Path
from nonsmooth_jax.io.source import COMPRESSIONS


@contextlib.contextmanager
def write_text(path: Path, encoding: str = "utf-8") -> Iterator[IO[str]]:
    """Like `write_bytes`, for text. A name ending in .gz, .bz2 or .xz asks for compression."""
    compression = COMPRESSIONS.get(os.path.splitext(os.fspath(path))[1].lower())
    with write_bytes(path) as file:
        if compression is not None:
            with compression.open(file, "wt", encoding=encoding, newline="") as stream:
                yield stream
        else:
            stream = io.TextIOWrapper(file, encoding, newline="")
            yield stream
            stream.detach()
