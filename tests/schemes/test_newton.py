"""The forms of Newton's method."""

import jax
import numpy as np
import pytest

import logkg_jax as lk
from cases import GRIDS, assert_close, random_problem, rough
from logkg_jax.studies.paper.examples import example_2


@pytest.mark.slow
@pytest.mark.parametrize(
    "newton", [lk.Newton(4), lk.Newton(preconditioner="fft"), lk.Newton(linear_iterations=1)]
)
@pytest.mark.parametrize(("grid", "is_complex"), [("1d-dirichlet", False), ("3d-mixed", True)])
@rough
def test_every_form_finds_the_same_root(newton, grid, is_complex):
    problem = random_problem(GRIDS[grid], is_complex)
    default = lk.solve(problem, lk.CNFD(), dt=0.1, steps=10)
    assert_close(lk.solve(problem, lk.CNFD(newton), dt=0.1, steps=10).u, default.u, 1e-13)


def test_fixed_count_has_an_fft_and_no_data_dependent_control_flow():
    problem = example_2()

    def program(scheme):
        return str(jax.make_jaxpr(scheme.step)(problem, scheme.init(problem, 0.01), 0.01))

    fixed = program(lk.CNFD(lk.Newton(iterations=3)))
    assert "fft[" in fixed
    assert "while[" not in fixed
    assert "cond[" not in fixed
    assert "while[" in program(lk.CNFD())


@pytest.mark.parametrize("scheme", [lk.CNFD, lk.SIEFD])
def test_fixed_count_takes_just_that_many_and_conserves(scheme):
    sol = lk.solve(example_2(), scheme(lk.Newton(iterations=3)), t_final=10, dt=0.01)
    assert sol.stats["newton_iterations"] == 3000
    assert sol.energy_drift < 1e-13


@pytest.mark.slow
def test_too_low_a_count_fails():
    scheme = lk.CNFD(lk.Newton(iterations=1))
    with pytest.raises(lk.SolverError, match=r"did not converge.*iterations") as caught:
        lk.solve(example_2(), scheme, t_final=1, dt=0.01)
    assert caught.value.solution.status.cause is lk.Cause.UNCONVERGED
    assert np.isnan(caught.value.solution.u[-1]).all()
