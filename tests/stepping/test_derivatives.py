"""Derivatives through `solve`, against high-order differences and against each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import logkg_jax as lk
from cases import GRIDS, assert_close, lump, random_field

# λ, ε, m², dt, a number inside the initial function, and a multiple of an initial array.
GENERIC = np.array([-0.7, 0.05, 1.3, 0.05, 0.8, 1.0])
POINTS = {
    "generic": GENERIC,
    "linear": np.array([0, 0.05, 1.3, 0.05, 0.8, 1.0]),
    "zero field": np.array([-0.7, 0.05, 1.3, 0.05, 0, 0]),
}
FFT = lk.Newton(preconditioner="fft")
CASES = {
    "CNFD-1d": (lk.CNFD(), "1d-periodic", False),
    "CNFD-2d-complex": (lk.CNFD(), "2d-mixed", True),
    "CNFD-fixed-3d": (lk.CNFD(lk.Newton(4), start="implicit"), "3d-mixed", False),
    "SIEFD-1d-complex": (lk.SIEFD(), "1d-dirichlet", True),
    "SIEFD-3d": (lk.SIEFD(), "3d-mixed", False),
    "DiscreteGradient-neumann": (lk.DiscreteGradient(2, FFT), "1d-neumann", False),
    "Leapfrog-complex": (lk.Leapfrog(), "1d-neumann", True),
}


def loss_for(scheme, grid_name, is_complex):
    grid = {**GRIDS, "1d-neumann": lk.Grid((-2, 2), 8, boundary="neumann")}[grid_name]
    shape, velocity, weights = (random_field(grid, is_complex, seed) for seed in range(3))

    def loss(parameters):
        lam, eps, m2, dt, height, speed = parameters
        initial = lk.InitialData(lambda x, *_: jnp.sin(height * (2 + x)) * shape, speed * velocity)
        sol = lk.solve(lk.Problem(lk.LogKG(lam, eps, m2), grid, initial), scheme, dt=dt, steps=7)
        fields = jnp.sum(weights * (sol.u[-1] + 0.1 * sol.v[-1])).real
        return fields + 0.01 * (sol.energy[-1] + sol.charge[-1])

    return loss


def differences(function, point, spacing=2e-4):
    """The gradient and the Hessian by sixth-order central differences."""
    slope = np.array([-1, 9, -45, 0, 45, -9, 1]) / (60 * spacing)
    bend = np.array([2, -27, 270, -490, 270, -27, 2]) / (180 * spacing**2)

    def along(direction):
        return [function(point + k * spacing * direction) for k in range(-3, 4)]

    axes = np.eye(len(point))
    samples = np.array([[along((a + b) / 2) for b in axes] for a in axes])
    # Along the mean of two axes the second derivative is (Hᵢᵢ + 2Hᵢⱼ + Hⱼⱼ)/4.
    bends = samples @ bend
    return np.diag(samples @ slope), 2 * bends - np.add.outer(np.diag(bends), np.diag(bends)) / 2


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_first_and_second_derivatives(case):
    loss = loss_for(*CASES[case])
    value = jax.jit(loss)

    @jax.jit
    def derivatives(point):
        """The gradient in both modes, and the Hessian, from one compilation."""
        both = jax.jacfwd(lambda x: (jax.value_and_grad(loss)(x),) * 2, has_aux=True)
        (forward, hessian), (_, reverse) = both(point)
        return forward, reverse, hessian

    for point in POINTS.values():
        first, second = differences(value, point)
        forward, reverse, hessian = derivatives(point)
        assert_close(reverse, first, 1e-7)
        assert_close(hessian, second, 1e-5)
        assert_close(forward, reverse, 1e-10)
    tiny_eps = GENERIC * [1, 2e-7, 1, 1, 1, 1]
    np.testing.assert_allclose(*derivatives(tiny_eps)[:2], rtol=1e-10)


def end_of_lump(parameters):
    lam, height, speed = parameters
    problem = lump(cells=16).replace(lam=lam, m2=np.log(1.0025), u0=height, v0=speed)
    return lk.solve(problem, lk.CNFD(), dt=0.1, steps=5).u[-1, 3]


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_every_composition_of_modes_where_the_levels_are_equal_or_opposite(outer, inner):
    # At rest Newton's first guess is already the root. At this speed u¹ = 0, and so u² = −u⁰.
    static, crossing = np.array([-1.0, 1.0, 0.0]), np.array([-1.0, 1.0, -10.0])
    assert VALUE_AT_END(static) == pytest.approx(1, abs=1e-15)
    both = jax.jit(outer(lambda x: (inner(end_of_lump)(x),) * 2, has_aux=True))
    for point in (static, crossing):
        # At the usual spacing, round-off in the second differences alone is 1e-7.
        (hessian, gradient), (first, second) = both(point), differences(VALUE_AT_END, point, 1e-3)
        assert_close(gradient, first, 1e-9)
        assert_close(hessian, second, 1e-7)


VALUE_AT_END = jax.jit(end_of_lump)


@pytest.mark.slow
def test_gradients_under_vmap_with_compact_data_and_an_unconverged_member(capsys):
    def loss(u0, dt):
        problem = lump().replace(u0=u0, v0=0)
        sol = lk.solve(problem, lk.CNFD(lk.Newton(2)), dt=dt, steps=9, progress=True)
        return jnp.sum(sol.u[-1] * lump().initial.u0), sol.status.code

    u0 = np.maximum(1 - lump().grid.coords[0] ** 2, 0)
    batch = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True), (None, 0)))
    steps, direction = np.array([0.002, 0.5]), np.cos(np.arange(64))
    (values, codes), gradients = batch(u0, steps)
    above, below = (batch(u0 + shift * direction, steps)[0][0][0] for shift in (1e-6, -1e-6))
    assert gradients[0] @ direction == pytest.approx(float(above - below) / 2e-6, rel=1e-6)
    assert codes.tolist() == [lk.Cause.OK, lk.Cause.UNCONVERGED]
    assert np.isnan([values[1], *gradients[1]]).all()
    assert np.isnan(jax.jit(lambda u: jax.jvp(loss, (u, 0.5), (direction, 0.0))[1][0])(u0))
    assert capsys.readouterr() == ("", "")


def test_records_are_differentiable_in_time_place_and_what_they_close_over():
    def reading(parameters):
        t, x, gain, dt = parameters
        record = lk.Record(lambda *args: gain * lk.Probes([x])(*args), ts=[t])
        sol = lk.solve(lump(), lk.SIEFD(), dt=dt, steps=10, record={"probe": record})
        return sol.records["probe"].values[0, 0]

    point = np.array([0.537, 0.61, 2.0, 0.1])
    assert_close(jax.jit(jax.grad(reading))(point), differences(jax.jit(reading), point)[0], 1e-9)


@pytest.mark.slow
def test_gradient_memory_grows_as_the_square_root_of_the_steps():
    def buffer_size(steps):
        def loss(lam):
            sol = lk.solve(lump(cells=1024).replace(lam=lam), lk.SIEFD(), dt=0.001, steps=steps)
            return sol.u[-1].sum()

        return jax.jit(jax.grad(loss)).lower(-0.5).compile().memory_analysis().temp_size_in_bytes

    # A prime number of steps, which no checkpoint interval divides.
    assert buffer_size(10007) <= 13 * buffer_size(100)
