"""Timing a solver and its peers to the same recomputed gap."""

import json
import multiprocessing
import signal
import statistics
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jax

from benchmarks import common

GAP = 1e-6
# Each solver is tried at these multiples of its own loosest plausible tolerance, in order.
LADDER = [10 ** (-k / 2) for k in range(17)]


class Timing(NamedTuple):
    """Warm seconds, or a lower bound on them if the solver was cut off."""

    seconds: float
    finished: bool = True

    def __str__(self):
        if self.seconds == float("inf"):
            return "gap not reached"
        return f"{self.seconds * 1e3:,.1f}" if self.finished else f"over {self.seconds * 1e3:,.0f}"


def parser(description, names):
    """The options of a race over the named problems."""
    made = common.parser(description)
    made.add_argument("--only", nargs="+", choices=names, default=names, help="problems to run")
    made.add_argument(
        "--patience",
        type=float,
        default=30.0,
        help="cut a peer off after this many CPU seconds, or twice our time if that is longer",
    )
    made.add_argument(
        "--settings", type=Path, help="a JSON file that keeps the tolerances found, for a rerun"
    )
    return made


class Race:
    """Prints a row for each problem, and then the summary."""

    def __init__(self, options, peers, *more_columns):
        self.options, self.peers, self.ratios, self.bounded = options, peers, [], False
        known = options.settings and options.settings.exists()
        self.settings = json.loads(options.settings.read_text()) if known else {}
        times = [f"{name}, ms" for name in ("nonsmooth_jax", *peers)]
        common.print_header("problem", *more_columns, *times, "speed-up")

    def run(self, label, ours, peers, gap, describe=lambda answer: ()):
        """Race `ours` against `peers`: functions from a tolerance factor to what `gap` takes."""
        rung, seconds, answer = _climb(ours, gap, self.settings.get(label, 0))
        self._remember(label, rung)
        mine = Timing(seconds)
        limit = max(self.options.patience, 2 * seconds if seconds < float("inf") else 0)
        theirs = [self._peer(f"{label} {name}", peers[name], gap, limit) for name in self.peers]
        best = min(theirs)
        self.ratios.append(best.seconds / seconds)
        self.bounded |= not best.finished
        ratio = ("" if best.finished else "over ") + f"{self.ratios[-1]:.2f}"
        common.print_row(label, *describe(answer), mine, *theirs, ratio)

    def summarise(self):
        """Print the geometric mean and the worst of the speed-ups over the fastest peer."""
        average = statistics.geometric_mean(self.ratios) if all(self.ratios) else 0.0
        mean = ("over " if self.bounded else "") + f"{average:.2f}"
        print(f"\nSpeed-up over the fastest peer: mean {mean}, worst {min(self.ratios):.2f}.")

    def _peer(self, key, solve, gap, limit):
        """Compiled peers cannot be interrupted, so each runs in a fork that a timer ends."""
        context = multiprocessing.get_context("fork")
        began, rung, seconds = (context.RawValue("d", 0) for _ in range(3))

        def limited(factor):
            rung.value, began.value = LADDER.index(factor), time.monotonic()
            signal.setitimer(signal.ITIMER_PROF, limit)
            answer = solve(factor)
            signal.setitimer(signal.ITIMER_PROF, 0)
            return answer

        def child():
            seconds.value = _climb(limited, gap, self.settings.get(key, 0), warm=True)[1]

        with warnings.catch_warnings(action="ignore"):
            process = context.Process(target=child)
            process.start()
            process.join()
        self._remember(key, int(rung.value))
        if process.exitcode == -signal.SIGPROF:
            return Timing(time.monotonic() - began.value, finished=False)
        if process.exitcode:
            raise RuntimeError(f"{key} failed with exit code {process.exitcode}")
        return Timing(seconds.value)

    def _remember(self, key, rung):
        self.settings[key] = rung
        if self.options.settings:
            self.options.settings.write_text(json.dumps(self.settings, indent=1))


def _climb(solve, gap, first, *, warm=False):
    """The first rung that reaches the gap, the warm time there, and the answer."""
    for rung in range(first, len(LADDER)):

        def call(factor=LADDER[rung]):
            return solve(factor)

        seconds, answer = common.timed(call)
        if gap(jax.device_get(answer)) <= GAP:
            if not (warm and seconds > 1):
                seconds = common.median_time(call, budget=0.6)
            return rung, seconds, answer
        warm = True
    return rung, float("inf"), answer
