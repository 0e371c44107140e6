"""The schemes in an expanding universe."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import j0, j1

import logkg_jax as lk
from logkg_jax import diagnostics as dg
from logkg_jax.schemes.forcing import force
from logkg_jax.schemes.one_step import OneStepScheme
from logkg_jax.schemes.two_level import TwoLevelScheme, forward_velocity
from logkg_jax.space.norms import gradient_inner, inner

slow = pytest.mark.slow

MATTER = lk.Expansion.power_law(2 / 3, 1.0)
LOG = lk.LogKG(-0.5, 0.1)
CELLS = 16
GRID = lk.Grid((0, 2 * np.pi), CELLS)
X = np.asarray(GRID.coords[0])
U0, V0 = 1 + 0.3 * np.cos(X) + 0.1j * np.sin(2 * X), 0.8j + 0.2 * np.sin(X)
FREE = lk.Problem(LOG, GRID, lk.InitialData(U0, V0), expansion=MATTER)
GAMMA = 0.3 + 0.2 * np.cos(X)
FORCED = FREE.replace(damping=GAMMA, source=lambda t, x: 0.3 * jnp.sin(x - 2 * t))


def marked(*schemes, fast=()):
    return [pytest.param(x, id=repr(x), marks=() if x in fast else slow) for x in schemes]


@functools.cache
def forced_reference(t_final):
    """u, v, the energy and the loss to damping, by DOP853 on the same grid."""
    h = 2 * np.pi / CELLS

    def rate(t, y):
        u, v, a = y[:CELLS], y[CELLS:-1], (1 + 1.5 * t) ** (2 / 3)
        bend = (np.roll(u, 1) - 2 * u + np.roll(u, -1)) / h**2
        slope, friction = 1 - 0.5 * np.log(0.01 + abs(u) ** 2), GAMMA + 3 / (1 + 1.5 * t)
        push = bend / a**2 - slope * u - friction * v + 0.3 * np.sin(X - 2 * t)
        return np.r_[v, push, 2 * a**3 * h * np.sum(GAMMA * abs(v) ** 2)]

    y = solve_ivp(rate, (0, t_final), np.r_[U0, V0, 0], "DOP853", rtol=3e-14, atol=1e-15).y[:, -1]
    u, v, a = y[:CELLS], y[CELLS:-1], (1 + 1.5 * t_final) ** (2 / 3)
    gradient = abs(np.roll(u, 1) - u) ** 2 / (a * h) ** 2
    energy = a**3 * h * np.sum(abs(v) ** 2 + gradient + LOG.potential(abs(u) ** 2))
    return u, v, energy, y[-1].real


@pytest.mark.parametrize(
    "scheme",
    marked(
        *(lk.CNFD(), lk.SIEFD()),
        *(kind(order) for kind in (lk.Leapfrog, lk.DiscreteGradient) for order in (2, 4, 6)),
        fast=[lk.Leapfrog(4)],
    ),
)
def test_order_in_time_with_damping_and_a_source(scheme):
    order = scheme.order_in_time
    steps = {2: 100, 4: 32, 6: 16}[order]
    u, v, energy, lost = forced_reference(2.0)

    def errors(steps):
        sol = lk.solve(FORCED, scheme, t_final=2.0, steps=steps, engine="xla")
        if not isinstance(scheme, lk.Leapfrog):
            assert sol.energy_drift < 1e-13
        assert sol.energy_lost[-1] == pytest.approx(lost, rel=5e-2)
        # The energy of two levels holds half a step of the damping and the source.
        own = dg.energy(FORCED, sol.state) if isinstance(scheme, TwoLevelScheme) else sol.energy[-1]
        found = [abs(sol.u[-1] - u).max(), abs(sol.v[-1] - v).max(), abs(own - energy)]
        drift = abs(np.diff(sol.energy_balance)) if isinstance(scheme, lk.Leapfrog) else []
        return np.array([*found, *drift])

    orders = np.log2(errors(steps) / errors(2 * steps))
    np.testing.assert_allclose(orders[:2], order, atol=0.2)
    # Leapfrog books a source's work to fourth order at most.
    assert orders[2:].min() > min(order, 4) - 0.2


@slow
def test_order_in_space():
    """With a = (1 + t)^(1/3) and no potential, u = J₀(3k (1 + t)^(2/3) / 2) cos kx."""

    def error(cells):
        data = lk.InitialData(lambda x: j0(1.5) * np.cos(x), lambda x: -j1(1.5) * np.cos(x))
        grid, stiff = lk.Grid((0, 2 * np.pi), cells), lk.Expansion.power_law(1 / 3, 1 / 3)
        problem = lk.Problem(lk.LogKG(0.0, 1.0, 0.0), grid, data, expansion=stiff)
        sol = lk.solve(problem, lk.Leapfrog(), t_final=2.0, dt=0.002)
        return abs(sol.u[-1] - j0(1.5 * 3 ** (2 / 3)) * np.cos(grid.coords[0])).max()

    assert np.log2(error(16) / error(32)) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    "scheme",
    marked(lk.CNFD(), lk.SIEFD(), lk.DiscreteGradient(4), lk.Leapfrog(6), fast=[lk.Leapfrog(6)]),
)
def test_invariants_over_ten_thousand_steps(scheme):
    def run(steps):
        saveat = lk.SaveAt(every=steps // 10)
        return lk.solve(FREE, scheme, t_final=100.0, steps=steps, saveat=saveat, engine="xla")

    def charge_drift(sol):
        return abs(sol.charge / sol.charge[0] - 1).max()

    sol = run(10_000)
    assert abs(sol.energy_balance / sol.energy[0] - 1).max() < 1e-11
    assert abs(sol.work_done[-1]) > 0.1 * sol.energy[0]
    if isinstance(scheme, lk.SIEFD):
        assert np.log2(charge_drift(run(5000)) / charge_drift(sol)) == pytest.approx(2, abs=0.2)
    else:
        assert charge_drift(sol) < 1e-11
    np.testing.assert_allclose(dg.energy(FREE, sol), sol.energy, rtol=1e-3)
    np.testing.assert_allclose(dg.charge(FREE, sol), sol.charge, rtol=1e-3)
    assert scheme.charge(FREE, sol.state, 0.01) == pytest.approx(float(sol.charge[-1]), rel=1e-12)
    assert scheme.energy(FREE, sol.state, 0.01) == pytest.approx(float(sol.energy[-1]), rel=1e-12)


@slow
@pytest.mark.parametrize(
    ("g", "ripple", "expected"),
    [
        (0.0, 0.0, {10.0: -0.09127255 - 0.07107376j, 100.0: -0.00087299 + 0.01184317j}),
        (0.1, 0.0, {10.0: -0.07080552 - 0.06522381j, 100.0: -0.00336492 + 0.00724646j}),
        (0.0, 0.01, {100.0: -0.00082812 + 0.01149616j}),
    ],
)
def test_a_condensate_against_an_independent_code(g, ripple, expected):
    equation = lk.LogKG(-0.1, 1e-8, 0.9) + lk.KleinGordon("g * rho^3", g=g)
    grid = lk.Grid((0, np.pi / 5), 16, laplacian="spectral")
    data = lk.InitialData(lambda x: 1 + ripple * np.cos(10 * x), 1j)
    problem = lk.Problem(equation, grid, data, expansion=lk.Expansion("(1 + 1.5*t)^(2/3)"))
    saveat = lk.SaveAt(ts=[*expected])
    sol = lk.solve(problem, lk.Leapfrog(6), t_final=100.0, dt=0.02, saveat=saveat)
    np.testing.assert_allclose(sol.u[:, 0], [*expected.values()], rtol=0, atol=1e-8)


@slow
@pytest.mark.parametrize("scheme", [lk.CNFD(), lk.Leapfrog()], ids=repr)
def test_derivative_by_the_rate(scheme):
    @jax.jit
    def result(rate):
        problem = FREE.replace(expansion=lk.Expansion(lambda t: jnp.exp(rate * t)))
        sol = lk.solve(problem, scheme, t_final=1.0, dt=0.1, engine="xla")
        return sol.u[-1, 3].real + sol.work_done[-1]

    near, far = ((result(0.3 + step) - result(0.3 - step)) / (2 * step) for step in (1e-3, 2e-3))
    assert jax.grad(result)(0.3) == pytest.approx(float(4 * near - far) / 3, rel=1e-9)


TABLE = lk.Expansion(lambda t: jnp.interp(t, np.arange(CELLS) / 4, 1 + np.sqrt(np.arange(CELLS))))
WALLED = lk.Problem(
    lk.LogKG(-0.5, 0.1, m2=lambda x: 1 + 0.1 * np.cos(x)),
    lk.Grid((0, np.pi), CELLS, boundary="dirichlet"),
    lk.InitialData(np.sin, lambda x: 0.5j * np.sin(x)),
    expansion=lk.Expansion("exp(0.2*t)"),
)


@slow
@pytest.mark.parametrize(
    ("scheme", "problem"),
    [
        (lk.CNFD(), FORCED),
        (lk.SIEFD(), FREE.replace(expansion=TABLE)),
        (lk.Leapfrog(4), FORCED.replace(expansion=TABLE)),
        (lk.Leapfrog(), WALLED),
        (lk.DiscreteGradient(4), FREE.replace(expansion=TABLE)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_the_engines_agree(scheme, problem):
    fused, xla = (
        lk.solve(problem, scheme, t_final=2.0, dt=0.02, engine=engine)
        for engine in ("fused", "xla")
    )
    for name in ("u", "v", "energy", "charge", "work_done", "energy_lost"):
        np.testing.assert_allclose(getattr(fused, name), getattr(xla, name), 1e-12, 1e-12)


def test_only_a_table_is_sampled_outside_the_kernel():
    from logkg_jax.stepping.fused_expansion import is_sampled

    assert [*map(is_sampled, (MATTER, WALLED.expansion, TABLE))] == [False, False, True]


@slow
@pytest.mark.parametrize("scheme", [lk.SIEFD(), lk.Leapfrog()], ids=repr)
def test_a_restart_continues_the_run(scheme):
    options = {"t_final": 2.0, "dt": 0.02, "engine": "xla"}
    sol = lk.solve(FORCED, scheme, saveat=lk.SaveAt(every=50), **options)
    start = scheme.restart(FORCED, 0.02, sol.u[1], sol.v[1], t=1.0)
    rest = lk.solve(FORCED, scheme, start=start, **options)
    np.testing.assert_allclose(rest.u[-1], sol.u[-1], atol=1e-13, rtol=0)
    np.testing.assert_allclose(rest.energy, sol.energy[1:], rtol=1e-13)
    stepped = scheme.step(FORCED, scheme.step(FORCED, start, 0.02), 0.02)
    u, _ = scheme.propagator(FORCED, 0.02, 2)(sol.u[1], sol.v[1], 1.0)
    np.testing.assert_allclose(stepped.u, u, atol=1e-14, rtol=0)


@slow
def test_times_between_steps():
    scheme = lk.SIEFD()
    u, v, *_ = forced_reference(1.0)
    options = {"dt": 0.003, "engine": "xla"}
    stopped = lk.solve(FORCED, scheme, t_final=3.0, stop_when=lambda _, now: now.t - 1, **options)
    saved = lk.solve(FORCED, scheme, t_final=3.0, saveat=lk.SaveAt(ts=[1.0]), **options)
    for sol in (stopped, saved):
        np.testing.assert_allclose([sol.u[-1], sol.v[-1]], [u, v], atol=3e-5, rtol=0)
    assert stopped.energy_balance[-1] == pytest.approx(float(stopped.energy[0]), rel=1e-4)


@slow
def test_single_precision():
    sol = lk.solve(FORCED, lk.SIEFD(), t_final=2.0, dt=0.01, dtype=jnp.float32)
    assert sol.u.dtype == np.complex64
    np.testing.assert_allclose(sol.u[-1], forced_reference(2.0)[0], atol=3e-4, rtol=0)
    assert sol.energy_drift < 3e-4


@pytest.mark.parametrize("scheme", marked(lk.SIEFD(), lk.Leapfrog(), fast=[lk.Leapfrog()]))
def test_the_step_limit_follows_the_scale_factor(scheme):
    h, options = 2 * np.pi / CELLS, {"engine": "xla", "throw": False}
    contracting = FREE.replace(expansion=lk.Expansion.power_law(1, -0.1))
    sol = lk.solve(contracting, scheme, t_final=8.0, dt=0.1, **options)
    assert sol.status.cause is lk.Cause.UNSTABLE
    assert (1 - 0.1 * sol.state.t) * h == pytest.approx(0.1, rel=0.05)

    # From a = 0 at t = 0, with a step that only the later universe allows.
    late = FREE.replace(expansion=lk.Expansion("t"))
    start = scheme.restart(late, 1.1 * h, U0, V0, t=5.0)
    assert lk.solve(late, scheme, start=start, steps=3, dt=1.1 * h, **options).ok
    small = FREE.replace(expansion=lk.Expansion.power_law(1, 0.0))
    assert scheme.max_step(small.replace(expansion=lk.Expansion("0.01"))) < 0.011 * h
    with pytest.raises(ValueError, match=r"dt must be at most 0\.3"):
        lk.solve(small, scheme, steps=3, dt=1.1 * h)


@pytest.mark.parametrize("formula", ["t", "1 - t", "sqrt(1 - t)"])
def test_a_bad_scale_factor_is_refused_before_the_work(formula):
    with pytest.raises(ValueError, match=r"scale factor a\(t\) must be positive"):
        lk.solve(FREE.replace(expansion=lk.Expansion(formula)), lk.CNFD(), t_final=2.0, dt=0.1)


@slow
@pytest.mark.parametrize("scheme", [lk.SIEFD(), lk.Leapfrog()], ids=repr)
def test_a_scale_factor_that_turns_bad_fails_the_run(scheme):
    def run(end, **options):
        expansion = lk.Expansion(lambda t: jnp.where(t < end, 1.0, -1.0))
        problem = FREE.replace(expansion=expansion)
        return lk.solve(problem, scheme, t_final=1.0, dt=0.1, engine="xla", **options)

    sols = jax.vmap(run)(np.array([-1.0, 0.52, 2.0]))
    assert sols.status.code.tolist() == [lk.Cause.INVALID_INPUT] * 2 + [lk.Cause.OK]
    assert np.isnan(sols.u[:2, -1]).all()
    with pytest.raises(lk.SolverError, match=r"a\(t\) must be positive and finite, but is -1"):
        run(0.52, stop_when=lambda _, state: state.t > 5)


def test_diagnostics_are_physical():
    a, k = 4.0, 2 * np.sin(np.pi / CELLS) / (2 * np.pi / CELLS)
    wave = np.exp(1j * X)
    problem = FREE.replace(lam=0.0, expansion=lk.Expansion("t"))
    state = lk.Leapfrog().restart(problem, 0.01, wave, -2j * wave, t=a)
    np.testing.assert_allclose(dg.energy_density(problem, state), 4 + (k / a) ** 2 + 1)
    volume = 2 * np.pi * a**3
    assert dg.energy(problem, state) == pytest.approx(volume * (5 + (k / a) ** 2))
    assert dg.charge(problem, state) == pytest.approx(-4 * volume)
    assert dg.momentum(problem, state)[0] == pytest.approx(4 * volume / a, rel=0.03)


class Verlet(OneStepScheme):
    order = 2

    def flow(self, problem, state, t, span):
        middle = state.u + span / 2 * state.v
        v = state.v + span * force(problem, middle, None)
        return state.replace(u=middle + span / 2 * v, v=v)


class Quarters(TwoLevelScheme):
    """The Laplacian acts on (uⁿ⁺¹ + 2uⁿ + uⁿ⁻¹)/4."""

    newton: lk.Newton = lk.Newton()

    def residual(self, equation, laplacian, u):
        slope = equation.mean_slope(u.next, u.previous)
        return u.acceleration - laplacian((u.mean + u.current) / 2) + slope * u.mean

    def coupling(self, dt):
        return dt**2 / 4

    def gradient_energy(self, grid, current, next):
        return gradient_inner(grid, current + next, current + next) / 4

    def discrete_charge(self, problem, state, dt):
        return 2 * inner(problem.grid, state.u, forward_velocity(state, dt)).imag


def test_a_scheme_that_ignores_expansion_is_refused():
    for call in (
        lambda: lk.solve(FREE, Verlet(), t_final=1.0, dt=0.1),
        lambda: Verlet().init(FREE, 0.1),
    ):
        with pytest.raises(ValueError, match="Verlet takes no expansion"):
            call()


@slow
def test_any_scheme_of_two_levels_takes_expansion():
    sol = lk.solve(FORCED, Quarters(), t_final=2.0, dt=0.01)
    np.testing.assert_allclose(sol.u[-1], forced_reference(2.0)[0], atol=3e-4, rtol=0)
    assert sol.energy_drift < 1e-13
