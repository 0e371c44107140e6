"""Runs with other potentials and with media: invariants, reference values and derivatives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import logkg_jax as lk
from cases import assert_close, rough
from logkg_jax.model.formulas import FUNCTIONS
from logkg_jax.stepping.engine_choice import choose_engine

slow = pytest.mark.slow
GRID = lk.Grid((-12, 12), 64)
SPINNING = lk.InitialData(lambda x: 2 * np.exp(-(x**2) / 8), lambda x: 1.2j * np.exp(-(x**2) / 8))
AT_REST = lk.InitialData(lambda x: 2 * np.exp(-(x**2) / 8))


def gauge(mu2=1.0):
    return lk.KleinGordon(lambda rho, mu2: mu2 * jnp.log(1 + rho), mu2=mu2)


def network(seed=0):
    return eqx.nn.MLP("scalar", "scalar", 6, 1, jnp.tanh, key=jax.random.key(seed))


def neural(net=None):
    return lk.KleinGordon(lambda rho, net: rho + net(rho), net=net or network())


def bump(x, height=0.5):
    return 1 + height * jnp.exp(-((x - 1) ** 2))


EQUATIONS = {
    "gauge": gauge,
    "phi4": lambda: lk.potentials.polynomial(0.5, -1, 0.5),
    "network": neural,
    "medium": lambda: (
        lk.LogKG(-0.1, 1e-3, bump) + lk.KleinGordon("g * rho^3", g=lambda x: bump(x) / 99)
    ),
}
CONSERVING = [lk.CNFD(), lk.SIEFD(), lk.DiscreteGradient()]


@rough
@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        pytest.param(name, scheme, marks=[] if (name, scheme) == ("gauge", lk.SIEFD()) else slow)
        for name in EQUATIONS
        for scheme in CONSERVING
    ],
    ids=str,
)
def test_energy_and_charge_are_conserved(name, scheme):
    problem = lk.Problem(EQUATIONS[name](), GRID, SPINNING)
    sol = lk.solve(problem, scheme, dt=0.05, steps=10_000, saveat=lk.SaveAt(every=500))
    assert sol.engine == ("xla" if name == "network" else "fused")
    np.testing.assert_allclose(sol.energy, sol.energy[0], 1e-11)
    np.testing.assert_allclose(sol.charge, sol.charge[0], 1e-11)


@slow
@pytest.mark.filterwarnings("ignore:.*empty space is unstable")
@pytest.mark.parametrize(
    ("scheme", "engine", "lam"),
    [(lk.CNFD(), "fused", -0.5), (lk.SIEFD(), "xla", 0.5), (lk.Leapfrog(), "fused", -0.5)],
)
def test_the_logarithm_as_a_function_is_logkg_also_in_the_far_tails(scheme, engine, lam):
    written = lk.KleinGordon(lambda rho, lam: rho + lam * (rho * jnp.log(rho) - rho), lam=lam)
    grid, lump = lk.Grid((-32, 32), 256), lk.InitialData(lambda x: np.exp(-(x**2) / 2))
    ours, theirs = (
        lk.solve(lk.Problem(each, grid, lump), scheme, dt=0.02, steps=150, engine=engine)
        for each in (written, lk.LogKG(lam, 0.0))
    )
    assert abs(ours.u[0, 0]) < 1e-160
    assert_close(ours.u, theirs.u, 1e-11)
    assert_close(ours.energy, theirs.energy, 1e-11)


@slow
def test_the_gauge_potential_gives_its_reference_value():
    lump = lk.InitialData(lambda x: 3 * np.exp(-(x**2) / 8), lambda x: 1.8j * np.exp(-(x**2) / 8))
    problem = lk.Problem(gauge(), lk.Grid((-20, 20), 128, laplacian="spectral"), lump)
    sol = lk.solve(problem, lk.DiscreteGradient(6), t_final=10, dt=0.025)
    assert abs(sol.u[-1, 64] - (1.075659649 - 2.689360189j)) < 1e-9


@slow
@rough
def test_kinks_of_phi4_are_captured_and_escape_in_the_known_windows():
    def collision(speed):
        def pair(x, t=0.0):
            width, place = jnp.sqrt(2 * (1 - speed**2)), 12 - speed * t
            return jnp.tanh((x + place) / width) - jnp.tanh((x - place) / width) - 1

        initial = lk.InitialData(pair, lambda x: jax.jvp(lambda t: pair(x, t), (0.0,), (1.0,))[1])
        grid = lk.Grid((-150, 150), 3000, laplacian="fd4")
        return lk.Problem(lk.potentials.polynomial(0.5, -1, 0.5), grid, initial)

    speeds, centre = [0.18, 0.198, 0.21, 0.227, 0.2595, 0.2605, 0.27], lk.Record(lk.Probes([0.0]))
    options = {"t_final": 280, "dt": 0.04, "record": {"centre": centre}}
    runs = lk.sweep(collision, lk.Leapfrog(4), over={"speed": speeds}, **options)
    u = runs["record_centre"].values[..., 0]
    # A bounce takes the centre from the upper vacuum to beyond the lower one.
    bounces = ((u[:, :-1] > -1) & (u[:, 1:] <= -1)).sum(axis=1)
    assert (u[:, -1500:] > 0).all(axis=1)[[0, 1, 2, 3, 5, 6]].tolist() == [0, 1, 0, 1, 1, 1]
    assert bounces[[1, 3, 5, 6]].tolist() == [2, 2, 1, 1]
    assert bounces[4] > 1


def in_a_medium(cells, laplacian):
    equation = lk.LogKG(-0.2, 0.5, bump) + lk.KleinGordon("g * rho^2", g=lambda x: bump(-x) / 20)
    return lk.Problem(equation, lk.Grid((-16, 16), cells, laplacian=laplacian), AT_REST)


def by_scipy(cells):
    x, k = np.linspace(-16, 16, cells, endpoint=False), np.pi / 16 * np.arange(cells // 2 + 1)
    m2, g = np.asarray(bump(x)), np.asarray(bump(-x)) / 20

    def rate(_, y):
        u, v = y.reshape(2, -1)
        mass = m2 - 0.2 * np.log(0.25 + u**2) + 2 * g * u**2
        return np.append(v, np.fft.irfft(-(k**2) * np.fft.rfft(u)) - mass * u)

    start = np.append(2 * np.exp(-(x**2) / 8), 0 * x)
    return scipy.integrate.solve_ivp(rate, (0, 2), start, "DOP853", rtol=3e-14, atol=1e-14).y[
        :cells, -1
    ]


@slow
@pytest.mark.parametrize(
    "scheme", [lk.CNFD(), lk.SIEFD(), lk.Leapfrog(4), lk.DiscreteGradient(6)], ids=str
)
def test_the_order_in_time_holds_in_a_medium(scheme):
    problem, expected = in_a_medium(96, "spectral"), by_scipy(96)
    ends = [lk.solve(problem, scheme, t_final=2, steps=n).u[-1] for n in (20, 40)]
    coarse, fine = abs(np.array(ends) - expected).max(axis=1)
    assert abs(np.log2(coarse / fine) - scheme.order_in_time) < 0.2


@slow
def test_the_order_in_space_holds_in_a_medium():
    expected, errors = by_scipy(256), []
    for cells in (128, 256):
        sol = lk.solve(in_a_medium(cells, "fd2"), lk.Leapfrog(4), t_final=2, steps=100)
        errors.append(abs(sol.u[-1] - expected[:: 256 // cells]).max())
    assert abs(np.log2(errors[0] / errors[1]) - 2) < 0.2


@slow
@pytest.mark.parametrize(
    ("build", "scheme"),
    [
        (lambda s: gauge(1 + s), lk.CNFD()),
        (lambda s: lk.LogKG(-0.1, 0.1, lambda x: bump(x, s)), lk.SIEFD()),
        (lambda s: lk.KleinGordon(lambda rho: rho ** (1 + s)), lk.Leapfrog()),
        (
            lambda s: neural(
                jax.tree.map(lambda w: w * (1 + s) if eqx.is_array(w) else w, network())
            ),
            lk.SIEFD(),
        ),
    ],
    ids=["a parameter", "a medium", "a closed-over number", "a network's weights"],
)
def test_derivatives_match_differences(build, scheme):
    @jax.jit
    @jax.value_and_grad
    def loss(s):
        sol = lk.solve(lk.Problem(build(s), GRID, AT_REST), scheme, dt=0.05, steps=40)
        return (sol.u[-1] ** 2).sum() + sol.energy[-1]

    values = np.array([loss(0.25 + 1e-3 * k)[0] for k in (-2, -1, 1, 2)])
    np.testing.assert_allclose(loss(0.25)[1], values @ [1, -8, 8, -1] / 12e-3, 1e-7)


@slow
@rough
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("scheme", [lk.CNFD(), lk.Leapfrog()], ids=str)
def test_kernels_agree_with_xla_between_walls_where_the_potential_is_not_zero(scheme, dtype):
    # NumPy's number makes part of it double, in a run of either precision.
    own = lk.KleinGordon(
        lambda rho, g: 2 + g * jnp.tanh(np.float64(0.9) * rho) + jnp.arctan(rho),
        g=lambda x, y: 1 + x**2 / 50,
    )
    grid = lk.Grid((-8, 8), (20, 23), boundary=("dirichlet", "neumann"))
    lump = lk.InitialData(lambda x, y: np.exp(-(x**2 + y**2) / 4))
    problem = lk.Problem(own + lk.LogKG(lambda x, y: -0.1 + y / 99, 0.1), grid, lump)
    ours, pure = (
        lk.solve(problem, scheme, dt=0.1, steps=100, dtype=dtype, engine=engine)
        for engine in ("fused", "xla")
    )
    assert_close(ours.u, pure.u, 1e-12 if dtype is np.float64 else 2e-4)
    assert_close(ours.energy, pure.energy, 100 * np.finfo(dtype).eps)


@slow
def test_the_fused_engine_takes_every_function_of_a_formula():
    two = {"arctan2", "atan2", "min", "max"}
    text = " + ".join(f"{name}(rho{', g' * (name in two)})" for name in FUNCTIONS)
    problem = lk.Problem(lk.KleinGordon(f"{text} + rho^g", g=0.3), GRID, SPINNING)
    assert choose_engine("fused", problem, lk.SIEFD()) == "fused"


def test_the_fused_engine_says_why_it_cannot_take_a_network():
    with pytest.raises(ValueError, match="the potential is no formula"):
        lk.solve(lk.Problem(neural(), GRID, AT_REST), lk.CNFD(), dt=0.1, steps=1, engine="fused")


@slow
@pytest.mark.parametrize("scheme", [lk.Leapfrog(), lk.SIEFD()], ids=str)
def test_a_potential_that_turns_nan_fails_the_run_by_status(scheme):
    # V′ = 1 + 1e-3/(1 − ρ) stays finite beyond ρ = 1, which u = 2 sin t passes at t = π/6.
    equation = lk.KleinGordon("rho + 1e-9 * log(1 - rho)")
    problem = lk.Problem(equation, GRID, lk.InitialData(0.0, 2.0))
    sol = lk.solve(problem, scheme, dt=0.01, steps=300, throw=False)
    assert sol.status.step in (52, 53)
    assert np.isnan(sol.u[-1]).all()


@slow
def test_traced_data_on_which_the_potential_is_nan_fail_by_status():
    def start(height):
        problem = lk.Problem(lk.KleinGordon("-log(1 - rho)"), GRID, lk.InitialData(height))
        return lk.SIEFD().init(problem, 0.01).status.code

    assert jax.vmap(start)(jnp.array([0.5, 1.5])).tolist() == [lk.Cause.OK, lk.Cause.INVALID_INPUT]


def test_step_limits_see_a_stiffness_between_the_ends_of_the_range_and_in_a_medium():
    shortest = 4 / GRID.spacing[0] ** 2
    # V′ + 2ρV″ = 100 (6ρ − 5ρ²) has its peak, 180, at ρ = 0.6.
    hill = lk.Problem(lk.potentials.polynomial(0, 0, 100, -100 / 3), GRID, AT_REST)
    np.testing.assert_allclose(lk.Leapfrog().max_step(hill), 2 / (shortest + 180) ** 0.5, 1e-3)
    well = lk.Problem(lk.LogKG(0, 1, lambda x: -50 * np.exp(-(x**2))), GRID, AT_REST)
    np.testing.assert_allclose(lk.SIEFD().max_step(well), 2 / (shortest + 50) ** 0.5, 1e-12)


@slow
@pytest.mark.parametrize(("scheme", "c2"), [(lk.Leapfrog(), 30), (lk.SIEFD(), -3)], ids=str)
def test_a_limit_that_is_crossed_in_mid_run_fails_it(scheme, c2):
    problem = lk.Problem(lk.potentials.polynomial(0, 1, c2), GRID, lk.InitialData(0.0, 1.0))
    sol = lk.solve(problem, scheme, dt=0.99 * scheme.max_step(problem), steps=50, throw=False)
    assert sol.status.cause is lk.Cause.UNSTABLE
    assert sol.status.step > 0


@slow
def test_grown_round_off_is_refused_for_any_unstable_vacuum():
    grid = lk.Grid((-200, 200), 1024, laplacian="spectral")
    problem = lk.Problem(lk.potentials.polynomial(0.5, -1, 0.5), grid, AT_REST)
    with pytest.raises(ValueError, match=r"at most 29\.1.*In this potential empty space"):
        lk.solve(problem, lk.Leapfrog(), t_final=60, dt=0.1)


@slow
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("mu2", [0.9, 1.1]),
        ("mu2", [np.asarray(bump(GRID.coords[0], s)) for s in (0.2, 0.4)]),
        ("net", [network(1), network(2)]),
    ],
    ids=["numbers", "media", "networks"],
)
def test_any_parameter_can_be_swept_and_batched(name, values):
    problem = lk.Problem(neural() if name == "net" else gauge(), GRID, AT_REST)
    options = {"scheme": lk.Leapfrog(), "dt": 0.1, "steps": 10}
    alone = np.array([lk.solve(problem.replace(**{name: x}), **options).u for x in values])
    assert_close(lk.sweep(problem, over={name: values}, **options)["u"], alone, 1e-13)
    stacked = jax.tree.map(lambda *x: x[0] if callable(x[0]) else np.stack(x), *values)
    batch = lk.solve_batch(problem, over={name: stacked}, **options)
    assert_close(batch.u, alone, 1e-13)
    energies = lk.diagnostics.energy(batch.problem, batch)
    assert_close(energies, batch.energy, 1e-13)


@slow
def test_a_potentials_parameter_is_fitted_beside_a_medium():
    def problem(cells):
        # It is not the logarithm's eps, and so may be negative.
        equation = lk.KleinGordon("m2 * rho + eps * log1p(rho)", m2=bump, eps=-0.4)
        return lk.Problem(equation, lk.Grid((-12, 12), cells), AT_REST)

    probes = lk.Record(lk.Probes([0.0, 2.0]), every=20)
    truth = lk.solve(problem(512), lk.Leapfrog(), t_final=4, dt=0.005, record={"p": probes})
    t, u = truth.records["p"]
    noise = 0.003 * np.random.default_rng(0).standard_normal(u.shape)
    data = lk.Observations(t, [0.0, 2.0], u + noise, sigma=0.003)
    result = lk.fit(problem(128), lk.Leapfrog(), data, guess={"eps": -0.1}, dt=0.02)
    assert abs(result.values["eps"] + 0.4) < 3 * result.stderr["eps"] < 0.02


@slow
def test_an_unknown_medium_is_not_held_at_zero_on_dirichlet_walls():
    grid = lk.Grid((-8, 8), 32, boundary="dirichlet")
    problem = lk.Problem(lk.LogKG(0, 1, 2.0), grid, AT_REST)
    probes = lk.Record(lk.Probes([-2.0, 0.0, 1.0, 3.0]), every=4)
    t, u = lk.solve(problem, lk.Leapfrog(), t_final=4, dt=0.05, record={"p": probes}).records["p"]
    data = lk.Observations(t, [-2.0, 0.0, 1.0, 3.0], u, sigma=0.01)
    guess = {"m2": lambda x: 1.7 + 0 * x}
    result = lk.fit(problem, lk.Leapfrog(), data, guess=guess, dt=0.05, smoothness=1e3)
    np.testing.assert_allclose(result.values["m2"], 2, 1e-2)
