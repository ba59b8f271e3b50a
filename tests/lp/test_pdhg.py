"""Most programs here have one shape, so that the loop is compiled once for each dtype."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nonsmooth_jax as nsj
from nonsmooth_jax import Status
from nonsmooth_jax.lp import Interrupted, pdhg
from nonsmooth_jax.lp.first_order import search
from nonsmooth_jax.lp.result import Answer
from tests.lowering import assert_lowers_without_callbacks
from tests.lp.random_models import Model, assert_answers, assert_optimal, highs, random_model

pytestmark = pytest.mark.filterwarnings("ignore::nonsmooth_jax.core.ConvergenceWarning")
ROWS, COLUMNS = 12, 15
MODEL = random_model(4, ROWS, COLUMNS)


def solve(model, dtype=np.float64, **options):
    return nsj.solve_lp(model.program(dtype), method="pdhg", **options)


def as_answer(result):
    rays = result.primal_ray, result.dual_ray
    return Answer(result.x, result.dual, result.status, result.steps, *rays)


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 2e-5), (np.float32, 2e-3)])
def test_statuses_and_proofs_agree_with_highs(dtype, accuracy):
    seen = set()
    for seed in (*range(20), 33, 97):
        model = random_model(seed, ROWS, COLUMNS)
        result = solve(model, dtype, max_steps=5000)
        assert_answers(model, as_answer(result), accuracy)
        assert {result.x.dtype, result.value.dtype, result.gap.dtype} == {np.dtype(dtype)}
        seen.add(int(result.status))
    assert seen == {Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED}


@given(st.integers(0, 1000), st.sampled_from([1e-6, 1.0, 1e6]))
def test_units_do_not_matter(seed, scale):
    model, rng = random_model(4 * seed, ROWS, COLUMNS), np.random.default_rng(seed)
    rows = 10.0 ** rng.choice([-6, 0, 6], ROWS)
    scaled = Model(model.c, model.A, *(scale * bound for bound in model[2:]))
    result = solve(scaled.rescaled(rows, np.ones(COLUMNS)), tol=1e-8, max_steps=10_000)
    assert result.success
    x = np.clip(np.asarray(result.x) / scale, model.lower, model.upper)
    assert_optimal(model, x, rows * np.asarray(result.dual), highs(model)[1], 1e-6)


@pytest.mark.parametrize("huge", [1e12, 1e20])
def test_huge_bounds_in_place_of_none(huge):
    result = solve(Model(*MODEL[:2], *(np.clip(b, -huge, huge) for b in MODEL[2:])))
    assert_answers(MODEL, as_answer(result), 2e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("sides", "value"), [([4, 1e12], -12), ([4e9, 6e9], -1e10)])
def test_huge_sides_whether_slack_or_tight(dtype, sides, value):
    c, A, upper = np.zeros(COLUMNS), np.zeros((ROWS, COLUMNS)), np.zeros(ROWS)
    c[:2], A[:2, :2], upper[:2] = [-3, -2], [[1, 1], [2, 1]], sides
    result = solve(Model(c, A, -np.inf, upper, 0, np.inf), dtype, max_steps=2000)
    assert result.success
    assert_allclose(result.value, value, rtol=1e-3)


def test_a_warm_start_saves_steps_and_new_data_does_not_retrace(monkeypatch):
    cold = solve(MODEL, tol=1e-8)
    monkeypatch.setattr(search, "_step", None)  # Tracing the loop again would now fail.
    assert solve(MODEL, x0=cold.x, dual0=cold.dual).steps == 0
    nearby = MODEL._replace(c=1.001 * MODEL.c)
    warm = solve(nearby, x0=cold.x, dual0=cold.dual, tol=1e-5, max_steps=9999)
    assert warm.success
    assert 0 < warm.steps < solve(nearby, tol=1e-5).steps


@pytest.mark.parametrize("budget", [0, 1, 2, 57])
def test_the_budget_is_kept_and_the_gap_stays_true(budget):
    with pytest.warns(nsj.ConvergenceWarning, match="MAX_STEPS"):
        result = solve(MODEL, max_steps=budget)
    assert result.steps == budget
    assert result.gap >= result.value - highs(MODEL)[1]
    assert np.all((MODEL.lower <= result.x) & (result.x <= MODEL.upper))


def test_an_unreachable_tolerance_stalls_promptly():
    result = solve(MODEL, np.float32, tol=1e-12)
    assert result.status == Status.STALLED
    assert result.steps < 5000
    assert_allclose(result.value, highs(MODEL)[1], rtol=1e-5)


def test_time_limit_and_progress(capsys):
    assert solve(MODEL, time_limit=0).status == Status.MAX_STEPS
    result = solve(MODEL, time_limit=600, progress=True)
    jax.effects_barrier()
    assert result.success
    assert f"{result.steps}/" in capsys.readouterr().err


def test_ctrl_c_carries_the_best_point(monkeypatch):
    unfinished = pdhg._unfinished

    def interrupt_after_a_while(run):
        if run.steps >= 100:
            raise KeyboardInterrupt
        return unfinished(run)

    monkeypatch.setattr(pdhg, "_unfinished", interrupt_after_a_while)
    with pytest.raises(Interrupted) as caught:
        solve(MODEL, tol=1e-12)
    monkeypatch.undo()
    best = pickle.loads(pickle.dumps(caught.value)).result  # As from a worker process.
    assert best.status == Status.MAX_STEPS
    assert_allclose(best.x, solve(MODEL, tol=1e-12, max_steps=int(best.steps)).x)


def transport(sources, seed=0):
    """A wide program in which nearly every variable rests at zero."""
    rng, ones = np.random.default_rng(seed), np.ones((1, sources))
    each = scipy.sparse.eye_array(sources)
    A = scipy.sparse.vstack([scipy.sparse.kron(each, ones), scipy.sparse.kron(ones, each)]).tocsr()
    amounts = rng.random(sources) + 0.5
    sides = np.concatenate([amounts, rng.permutation(amounts)])
    size = sources**2
    return Model(rng.random(size), A, sides, sides, np.zeros(size), np.full(size, np.inf))


def test_a_sparse_program_with_its_history():
    model = transport(60)
    lp = nsj.LinearProgram(-model.c, *model[1:], offset=2, maximize=True)
    result = nsj.solve_lp(lp, method="pdhg", tol=1e-8, history=True)
    assert result.success
    assert result.steps <= 3000
    assert_optimal(model, result.x, -result.dual, highs(model)[1], 1e-7)
    last = np.nanargmax(result.history["steps"])
    assert result.history["steps"][last] == result.steps
    assert_allclose(result.history["value"][last], result.value, rtol=1e-7)


def test_a_matrix_free_program():
    model = transport(12)

    def margins(x):
        return jnp.concatenate([x.reshape(12, 12).sum(axis) for axis in (1, 0)])

    result = nsj.linprog(model.c, A_eq=margins, b_eq=model.row_upper, max_steps=5000)
    assert result.success
    assert_optimal(model, result.x, result.dual, highs(model)[1], 1e-5)


def test_built_inside_jit_and_vmap_each_member_has_its_own_status():
    def solve_for(b, upper):
        rows = [[1, 1], [2, 1]]
        return nsj.linprog(np.float32([-3, -2]), rows, b, bounds=(0, upper), method="pdhg")

    sides = np.float32([[4, 6], [4, 5], [-1, 6], [np.inf, np.inf], [np.nan, 6], [4, 6]])
    batch = jax.jit(jax.vmap(solve_for)), sides, np.float32([np.inf] * 5 + [-1])
    result = batch[0](*batch[1:])
    wanted = "CONVERGED CONVERGED INFEASIBLE UNBOUNDED NONFINITE INFEASIBLE"
    assert [Status(int(code)).name for code in result.status] == wanted.split()
    assert result.x.dtype == np.float32
    assert_allclose(result.x[:2], [[2, 2], [1, 3]], atol=5e-3)
    assert_lowers_without_callbacks(*batch)


def test_the_transformation_in_a_chain_under_minimize():
    lp = nsj.LinearProgram([-3, -2], [[1, 1], [2, 1]], None, [4, 6])
    method = optax.chain(optax.identity(), nsj.restarted_pdhg(lp))
    result = nsj.minimize(lambda x: lp.c @ x, jnp.zeros(2), method, max_steps=30)
    assert result.success
    assert_allclose(result.x, [2, 2], atol=1e-4)
    assert_allclose(result.dual, [-1, -1], atol=1e-4)
