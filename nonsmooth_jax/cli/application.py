"""Running a subcommand: its surroundings, its output and its exit code."""

import argparse
import contextlib
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from nonsmooth_jax.cli import arguments, cache, fit_command, lp_command
from nonsmooth_jax.cli.report import Report, printable
from nonsmooth_jax.core.files import write_bytes
from nonsmooth_jax.core.result import ConvergenceWarning, Status
from nonsmooth_jax.io.document import VERSION, to_json
from nonsmooth_jax.io.extras import MissingExtraError, import_extra

NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_EXIT_CODES = {Status.CONVERGED: 0, Status.INFEASIBLE: 3, Status.UNBOUNDED: 4}
_OUT_OF_MEMORY = (
    "the problem does not fit in memory. For an LP try --method pdhg; for a model, give --lam or "
    "sparse data"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `nonsmooth-jax` command, and return its exit code."""
    options = arguments.parser().parse_args(argv)
    try:
        _check_outputs(options)
        if options.no_cache:
            jax.config.update("jax_enable_compilation_cache", False)
        else:
            cache.enable()
        with jax.enable_x64(True), _shown_warnings() as shown:
            return _run(options, shown)
    except KeyboardInterrupt:
        _tell("interrupted")
        return INTERRUPTED
    except OSError as error:
        _tell(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
    except (ValueError, MissingExtraError) as error:
        _tell(f"error: {error}")
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not (isinstance(error, MemoryError) or "out of memory" in str(error).lower()):
            raise
        _tell(f"error: {_OUT_OF_MEMORY}")
    return BAD_INPUT


def _run(options: argparse.Namespace, shown: list[str]) -> int:
    report = (lp_command if options.command == "lp" else fit_command).run(options)
    if options.json:
        head = {"version": VERSION, "status": report.status.name}
        _print(to_json(head | report.facts | {"warnings": shown}))
    else:
        _print(report.text)
    if options.output:
        report.save(options.output)
    if options.plot:
        _save_picture(options.plot, report)
    return INTERRUPTED if report.interrupted else _EXIT_CODES.get(report.status, NOT_CONVERGED)


def _check_outputs(options: argparse.Namespace) -> None:
    """Fail before a long solve, not after it."""
    taken = {os.path.realpath(options.file)}
    for path in filter(None, (options.output, options.plot)):
        real = os.path.realpath(path)
        if real in taken:
            raise ValueError(f"{path} is named twice, and would be overwritten")
        taken.add(real)
        if os.path.isdir(real):
            raise ValueError(f"{path} is a folder, not a file")
        is_device = os.path.exists(path) and not os.path.isfile(path)
        if not (is_device or os.access(os.path.dirname(real), os.W_OK)):
            raise ValueError(f"the folder of {path} does not exist, or cannot be written to")
    if options.plot:
        import_extra("matplotlib", "--plot")
        if _picture_format(options.plot) not in ("png", "svg", "pdf"):
            raise ValueError("the name after --plot must end in .png, .svg or .pdf")


def _picture_format(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()


def _save_picture(path: str, report: Report) -> None:
    figure = import_extra("matplotlib.figure", "--plot").Figure(layout="constrained")
    report.draw(figure)
    with write_bytes(path) as file:
        figure.savefig(file, format=_picture_format(path), dpi=150)


@contextlib.contextmanager
def _shown_warnings() -> Iterator[list[str]]:
    """Show each warning as one line. The status already says what a `ConvergenceWarning` would."""
    shown: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        shown.append(str(message))
        _tell(f"warning: {message}")

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        warnings.showwarning = show
        yield shown


def _tell(text: str) -> None:
    print(f"nonsmooth-jax: {printable(text)}", file=sys.stderr)


def _print(text: str) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        print(text, flush=True)
    except BrokenPipeError:  # A reader such as `head` has had enough: the files are still wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
