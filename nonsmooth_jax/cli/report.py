"""What a subcommand found, and how it is shown."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from nonsmooth_jax.core.result import Status


class Report(NamedTuple):
    """What a subcommand found.

    Attributes:
        status: The solver's status.
        facts: The content of `--json`.
        text: The same for people.
        save: Writes the answer to a file.
        draw: Fills a Matplotlib figure.
        interrupted: Whether Ctrl-C ended the solver.
    """

    status: Status
    facts: dict[str, Any]
    text: str
    save: Callable[[str], None]
    draw: Callable[[Any], None]
    interrupted: bool = False


def table(rows: Iterable[tuple[str, str]]) -> str:
    """Two aligned columns."""
    cells = [(printable(name), printable(value)) for name, value in rows]
    width = min(40, max((len(name) for name, _ in cells), default=0))
    return "\n".join(f"{name:{width}}  {value}" for name, value in cells)


def describe(status: Status) -> str:
    """The status, and unless all is well, what it means."""
    return status.name if status == Status.CONVERGED else f"{status.name}. {status.message}"


def printable(text: str) -> str:
    """Text from a file, without characters that a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
