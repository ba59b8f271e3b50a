"""What a reader raises and warns with."""

import os
import sys
import warnings

Path = str | os.PathLike[str]


class FileFormatError(ValueError):
    """A file cannot be read, or is past a size limit.

    Attributes:
        path: The file.
        reason: What is wrong with it.
        line: The line at fault, counted from 1, if there is one.
    """

    def __init__(self, path: Path, reason: str, line: int | None = None) -> None:
        super().__init__(os.fspath(path), reason, line)
        self.path, self.reason, self.line = os.fspath(path), reason, line

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        return f"{place}: {self.reason}"


class FileFormatWarning(UserWarning):
    """A file was read under an assumption that its author may not have meant."""


def warn(path: Path, text: str) -> None:
    """Warn about a file, at the line that called the reader."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(f"{os.fspath(path)}: {text}", FileFormatWarning, stacklevel=level)


def quoted(text: str) -> str:
    """Text from a file, made short and printable for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
