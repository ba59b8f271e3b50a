"""Dense methods refuse what would not fit, before they allocate it."""

import subprocess
import sys

import pytest
import scipy.sparse

import nonsmooth_jax as nsj

HUGE = scipy.sparse.eye_array(10**6)


@pytest.mark.parametrize(
    ("build", "alternative"),
    [
        (lambda: nsj.sets.Affine(HUGE, 0.0), "primal_dual"),
        (lambda: nsj.functions.Quadratic(HUGE), "smooth function"),
        (lambda: nsj.decomposition.Quadratic(HUGE), "Custom"),
        (lambda: nsj.decomposition.Quadratic(q=HUGE.diagonal()), "Custom"),
    ],
)
def test_the_refusal_names_the_need_and_the_alternative(build, alternative):
    with pytest.raises(ValueError, match=f"would need .* GB .* {alternative}"):
        build()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce this cap")
def test_a_memory_cap_counts():
    program = """
import resource, scipy.sparse
resource.setrlimit(resource.RLIMIT_DATA, (3 * 10**9, resource.RLIM_INFINITY))
import nonsmooth_jax as nsj
nsj.sets.Affine(scipy.sparse.eye_array(11_000), 0.0)
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "ValueError: A would need 3.87 GB" in run.stderr
    assert "the memory holds 3 GB" in run.stderr
