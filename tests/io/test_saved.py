import csv
import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nonsmooth_jax.core import Status
from nonsmooth_jax.io import (
    Coefficients,
    FileFormatError,
    Solution,
    read_coefficients,
    read_solution,
    write_coefficients,
    write_solution,
)
from nonsmooth_jax.lp import LinearProgram, LPResult
from tests.io.fuzzing import damaged, read_or_none

# These files stand for those that users have saved. They are never to be regenerated.
STORED = Path(__file__).parent / "version1"
MODEL = Coefficients(
    model="logistic",
    target="kind",
    positive_class="spam",
    status=Status.MAX_STEPS,
    lam=0.5,
    value=2.625,
    gap=np.inf,
    intercept=-1.0,
    coefficients={"größe": 1.375, "=1+1": -0.1},
)
SOLUTION = Solution(
    name="plan",
    status=Status.CONVERGED,
    value=-10.0,
    gap=0.0,
    x={"u": 2.0, "v": 2.0},
    reduced_costs={"u": 0.0, "v": 0.0},
    dual={"r 1": -1.0, "r2": -1.0},
    primal_ray={},
    dual_ray={},
)


@pytest.mark.parametrize("suffix", [".json", ".csv"])
def test_version_1_is_still_read(suffix):
    assert read_coefficients(STORED / f"coefficients{suffix}") == MODEL
    assert read_solution(STORED / f"solution{suffix}") == SOLUTION


@pytest.mark.parametrize("name", ["a.json", "a.csv", "a.CSV.gz", "a.sol"])
def test_a_solution_carries_the_names_of_its_model(tmp_path, name):
    lp = LinearProgram(
        [-3, -2], [[1, 1], [2, 1]], name="plan", row_names=["r 1", "r2"], column_names="uv"
    )
    one, zero = np.ones(2), np.zeros(2)
    result = LPResult(
        x=2 * one, value=-10, status=0, steps=1, gap=0, dual=-one, reduced_costs=zero,
        primal_residual=0, dual_residual=0, primal_ray=zero, dual_ray=zero,
    )  # fmt: skip
    write_solution(tmp_path / name, lp, result)
    assert read_solution(tmp_path / name) == SOLUTION
    write_solution(tmp_path / name, lp, result.replace(status=Status.INFEASIBLE, dual_ray=one))
    assert read_solution(tmp_path / name).dual_ray == {"r 1": 1, "r2": 1}


@settings(max_examples=200)
@given(st.text("=+-@'\";,\t\n aé", min_size=1, max_size=6), st.floats(-1e300, 1e300))
def test_a_name_survives_and_is_never_a_formula(scratch, name, value):
    path = scratch.with_suffix(".csv")
    model = dataclasses.replace(MODEL, target=name, coefficients={name: abs(value)}, intercept=1.0)
    write_coefficients(path, model)
    assert read_coefficients(path) == model
    for delimiter in ",;\t":
        with open(path, newline="", encoding="utf-8-sig") as stream:
            cells = [cell for row in csv.reader(stream, delimiter=delimiter) for cell in row]
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)


def test_a_file_that_a_spreadsheet_saved_again(saved):
    text = (STORED / "coefficients.csv").read_text("utf-8-sig").replace('"', "")
    again = text.replace(",", ";").replace(".", ",").replace("\n", ";\r\n")
    assert read_coefficients(saved(again.encode("utf-16"))) == MODEL
    with pytest.raises(FileFormatError, match="field 'Coefficients' is not known"):
        read_coefficients(saved(text.replace("\ncoefficients", "\nCoefficients")))


def test_other_versions_and_kinds_are_refused(saved):
    stored = json.loads((STORED / "solution.json").read_text())
    assert read_solution(saved(json.dumps(stored | {"version": 1.0}))).value == -10
    with pytest.raises(FileFormatError, match="version '2', and this release reads version 1"):
        read_solution(saved(json.dumps(stored | {"version": 2})))
    with pytest.raises(FileFormatError, match="field 'x' is missing or damaged"):
        read_solution(saved(json.dumps(stored | {"x": [1]})))
    with pytest.raises(FileFormatError, match="not a nonsmooth-jax coefficients file"):
        read_coefficients(STORED / "solution.csv")


@settings(max_examples=200)
@given(st.one_of([damaged(path.read_text()) for path in sorted(STORED.glob("solution.*"))]))
def test_fuzzing(scratch, content):
    solution = read_or_none(read_solution, scratch, content)
    assert solution is None or isinstance(solution.status, Status)
