import io

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import nonsmooth_jax as nsj
from nonsmooth_jax import interop
from nonsmooth_jax.models import PathResult

NAN, INF = np.nan, np.inf


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="raw", dpi=20)  # Some faults show only when drawing.


def curves(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


def recorded(**history):
    history = {name: np.array(record) for name, record in history.items()}
    return nsj.Result(x=0, value=1.0, status=0, steps=3, gap=0.0, history=history)


def test_convergence_of_a_real_run(ax):
    method = nsj.subgradient_method(0.25)
    result = nsj.minimize(lambda x: jnp.abs(x) + 5, 1.1, method, max_steps=4, history=True)
    interop.plot_convergence(result, optimum=5, bound=[4, 3, 2, 1, 0.5], ax=ax)
    np.testing.assert_allclose(curves(ax)["error"], [1.1, 0.85, 0.6, 0.35])
    assert list(curves(ax)["bound from theory"]) == [4, 3, 2, 1]


def test_convergence_leaves_out_padding_and_what_a_log_scale_cannot_show(ax):
    result = recorded(value=[3, 2, 1, NAN], gap=[INF, 1, 0, NAN], dual_residual=[0, 0, 0, NAN])
    interop.plot_convergence(result, ax=ax)
    np.testing.assert_equal(curves(ax), {"certified gap": [NAN, 1, NAN]})
    with pytest.raises(ValueError, match="history=True"):
        interop.plot_convergence(result.replace(history=None), ax=ax)


def test_decomposition(ax):
    prices = [[0, 1], [2, 3], [NAN, NAN]]
    result = recorded(lower_bound=[1, 2, NAN], value=[INF, 4, NAN], prices=prices)
    bounds, below = interop.plot_decomposition(result, axes=ax.figure.subplots(2))
    np.testing.assert_equal(curves(bounds), {"upper bound": [NAN, 4], "lower bound": [1, 2]})
    np.testing.assert_equal(list(curves(below).values()), [[0, 2], [1, 3]])


def test_path_names_are_shown_as_they_are(ax):
    x = np.array([[0, 0, 0], [1, 0, -2.0]])
    path = PathResult(x=x, lams=np.array([1, 0.1]), intercept=0, value=0, status=0, steps=0, gap=0)
    interop.plot_path(path, feature_names=["_id", "unused", r"$\x$"], ax=ax)
    assert [text.get_text() for text in ax.get_legend().texts] == [r"\$\x\$", " _id"]
    np.testing.assert_equal(curves(ax)[" _id"], [1, 0])


@pytest.mark.parametrize(
    ("f", "area", "least"),
    [(lambda x: jnp.abs(x).sum() + 2 * x[0], 4, [1, 0]), (jnp.linalg.norm, np.pi, [0, 0])],
)
def test_subdifferential(ax, f, area, least):
    interop.plot_subdifferential(f, [0, 0], ax=ax)
    u, v = ax.patches[0].get_xy().T
    assert (u[:-1] @ v[1:] - u[1:] @ v[:-1]) / 2 == pytest.approx(area, rel=1e-3)
    np.testing.assert_allclose(ax.lines[-1].get_xydata()[0], least, atol=1e-5)


def test_iterates_lie_on_true_level_sets(ax):
    interop.plot_iterates(lambda x: abs(x[0]) + 3 * abs(x[1]), [[2, 1], [1, -0.5], [0, 0]], ax=ax)
    contours = ax.collections[0]
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        np.testing.assert_allclose(np.abs(path.vertices) @ [1, 3], level, atol=0.02)
    with pytest.raises(ValueError, match=r"shape \(steps, 2\)"):
        interop.plot_iterates(jnp.sum, [1, 2], ax=ax)
