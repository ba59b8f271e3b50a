"""What the readers of regression and classification data return."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from nonsmooth_jax.io.errors import FileFormatError, Path, quoted


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """Features and a target, all finite.

    Attributes:
        X: A float64 NumPy array or SciPy CSR array with one row for each sample.
        y: The target in float64, or as strings where it holds class names.
        feature_names: One name for each column. Unnamed columns go by their number in the file.
        target_name: The name of the target.
    """

    X: Any
    y: np.ndarray
    feature_names: Sequence[str] = dataclasses.field(repr=False)
    target_name: str


class Numbers(Sequence[str]):
    """Consecutive numbers as names, without storing them: a sparse file may have 10⁸ columns."""

    def __init__(self, first: int, count: int) -> None:
        self._numbers = range(first, first + count)

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        found = self._numbers[index]
        return [str(number) for number in found] if isinstance(found, range) else str(found)


def matching(names: Sequence[str], wanted: str) -> list[int]:
    """Where a name is: as spelt, or failing that, whatever its letter case and spacing."""
    exact = [i for i, name in enumerate(names) if name == wanted]
    return exact or [i for i, name in enumerate(names) if _plain(name) == _plain(wanted)]


def find_name(path: Path, names: Sequence[str], wanted: str, kind: str) -> int:
    """The position of the one column or array that has this name."""
    found = matching(names, wanted)
    if len(found) == 1:
        return found[0]
    if found:
        raise FileFormatError(path, f"{len(found)} {kind}s are called {quoted(wanted)}")
    shown = ", ".join(map(quoted, names[:12])) + (", ..." if len(names) > 12 else "")
    raise FileFormatError(path, f"no {kind} is called {quoted(wanted)}. The {kind}s are {shown}")


def _plain(name: str) -> str:
    return " ".join(name.casefold().split())
