"""Kernels of small programs, against NumPy and against the same programs in XLA."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

import logkg_jax as lk
from cases import assert_close, random_field
from logkg_jax.base.arrays import maxima
from logkg_jax.fused import loading
from logkg_jax.fused.call import call_fused
from logkg_jax.fused.functions import FUNCTIONS
from logkg_jax.fused.graph import UnsupportedError
from logkg_jax.fused.grid import KernelGrid
from logkg_jax.space.operators import laplacian, pin

pytestmark = pytest.mark.usefixtures("default_threads")
LINE = lk.Grid((0, 1), 37)
AWKWARD = np.resize([0.0, -0.0, 1.5, -2.5, 1e-300, 1e300, np.inf, -np.inf, np.nan, 3.0], 37)


def fused(function, grid, *args):
    """`function(grid, *args)` as a kernel."""

    def call(*args):
        own = KernelGrid(grid, args[0].dtype)
        return call_fused(lambda *x: function(x[-1], *x[:-1]), grid, *args, own)

    return jax.jit(call)(*args)


def arithmetic(_, x, y):
    whole = jnp.clip(x, -9, 9).astype(np.int32)
    return (
        jnp.maximum(x, y) - 1,
        jnp.minimum(x, y) * jnp.sign(y),
        jnp.where(jnp.isfinite(x) & ~(y >= x), x / y, jnp.sqrt(abs(y)) ** 3 + x**-2),
        (abs(whole) // 2 - (whole << 1) % 3 + (x != y)).astype(float) + jnp.ceil(y),
        jnp.exp(jnp.sin(x)) * jnp.log(y) + 2.0**x,
    )


def test_pointwise_operations_agree_with_xla_also_on_nan_and_infinity():
    x, y = np.meshgrid(AWKWARD[:10], AWKWARD[:10])
    grid, spare = lk.Grid((0, 1), (10, 10)), [x] * 3
    found = fused(lambda g, x, y, *_: arithmetic(g, x, y), grid, x, y, *spare)
    for ours, theirs in zip(found, jax.jit(arithmetic)(None, x, y), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-15)


def test_a_number_in_half_precision_is_widened():
    found = fused(lambda _, x, a: x * a.astype(float), LINE, np.ones(37), jnp.float16(0.1))
    np.testing.assert_array_equal(found, float(np.float16(0.1)))


def test_a_nan_at_any_point_wins_a_maximum():
    fields = np.where(np.eye(38, 37), np.nan, np.linspace(-3, -1, 37))
    found = jax.vmap(lambda x: fused(lambda _, x: maxima(x, -x), LINE, x))(fields)
    np.testing.assert_array_equal(found, [[*[np.nan] * 37, -1], [*[np.nan] * 37, 3]])


def test_a_sum_over_a_million_points_is_good_to_an_ulp_in_single_precision():
    grid = lk.Grid((0, 1), (4, 512, 512))
    total = fused(lambda grid, x: grid.integrate(x), grid, np.full(grid.shape, 0.1, np.float32))
    assert abs(total - np.float32(0.1)) <= np.spacing(np.float32(0.1))


def test_fields_that_trade_places_or_are_used_twice_are_not_overwritten():
    def program(_, x, y, z, count):
        def turn(_, fields):
            a, b, c = fields
            return b, a + maxima(c)[0] * x, a

        a, b, c = lax.fori_loop(0, count, turn, (x, x, jnp.ones_like(x)))
        return c + y, z, a * b

    fields = [random_field(LINE, False, seed) for seed in range(3)]
    for count in range(4):
        expected = program(None, *fields, count)
        assert_close(fused(program, LINE, *fields, count), expected, 1e-14)


def smoothed(grid, u, f, count):
    """Stencils before, in and after a loop, with a number that changes at each iteration."""
    step = 0.1 * grid.spacing[0] ** 2

    def pair(_, carry):
        even, odd, weight = carry
        even = pin(grid, even + weight * (odd + step * laplacian(grid, odd) + f - even))
        odd = pin(grid, odd + weight * (even + step * laplacian(grid, even) - odd))
        return even, odd, 1 / (1 + weight)

    first = pin(grid, u + step * laplacian(grid, u))
    _, odd, weight = lax.fori_loop(0, count, pair, (u, first, 0.9))
    new = pin(grid, u + weight * odd + step * laplacian(grid, odd))
    return new, grid.integrate(new * new), maxima(abs(first))[0]


WALLS = ["periodic", "dirichlet", "neumann"]
SHAPES = {1: [(3,), (45,), (2051,), (13001,)], 2: [(3, 4), (9, 700), (131, 101)]}
SHAPES[3] = [(3, 3, 3), (67, 11, 19)]


@pytest.mark.parametrize(
    ("boundary", "stencil"),
    [
        pytest.param((*WALLS, *WALLS)[first : first + ndim], stencil, marks=marks, id=name)
        for ndim, first, stencil in itertools.product((1, 2, 3), range(3), ("fd2", "fd4"))
        for name in [f"{ndim}d-{WALLS[first]}-{stencil}"]
        for marks in [() if name == "2d-periodic-fd4" else pytest.mark.slow]
    ],
)
def test_a_pipeline_is_right_in_any_tiles_and_one_kernel_serves_every_shape(boundary, stencil):
    kernels = None
    for cells in SHAPES[len(boundary)]:
        grid = lk.Grid([(0, n) for n in cells], cells, boundary=boundary, laplacian=stencil)
        u, f = (random_field(grid, False, seed) for seed in (1, 2))
        ours = jax.jit(lambda *args, grid=grid: fused(smoothed, grid, *args))
        theirs = jax.jit(smoothed)
        for count in (0, 1, 3, 200):
            lk.set_num_threads(1)
            alone = jax.device_get(ours(u, f, count))
            for found, expected in zip(alone, theirs(grid, u, f, count), strict=True):
                assert_close(found, expected, 1e-13)
            for threads in (2, 5):
                lk.set_num_threads(threads)
                np.testing.assert_equal(jax.device_get(ours(u, f, count)), alone)
        kernels = kernels or set(loading._loaded)
    assert set(loading._loaded) == kernels


def random_program(seed, grid, *fields):
    """Three fields update one another, with and without a stencil, in and around two loops."""
    rng = np.random.default_rng(seed)

    def updates(count):
        targets = rng.permutation(3)[:count]
        plan = [(i, (i + rng.integers(1, 3)) % 3, rng.random() < 0.45) for i in targets]

        def update(_, fields):
            fields = list(fields)
            for target, origin, has_stencil in plan:
                term = laplacian(grid, fields[origin]) if has_stencil else fields[origin]
                fields[target] = pin(grid, 0.9 * fields[target] + 0.05 * term)
            return tuple(fields)

        return update

    for _ in range(2):
        fields = updates(rng.integers(0, 2))(0, fields)
        fields = lax.fori_loop(0, 3, updates(3), fields)
    return updates(rng.integers(0, 2))(0, fields)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(14))
def test_no_stage_of_a_random_program_overwrites_what_another_still_reads(seed):
    rng, cells = (
        np.random.default_rng(seed + 1000),
        [(171, 53), (171, 53), (171, 7, 9), (9001,)][seed % 4],
    )
    walls, stencil = rng.choice(WALLS, len(cells)).tolist(), str(rng.choice(["fd2", "fd4"]))
    grid = lk.Grid([(0, n) for n in cells], cells, boundary=walls, laplacian=stencil)
    program = functools.partial(random_program, seed)
    fields = [random_field(grid, False, each) for each in range(3)]
    assert_close(fused(program, grid, *fields), jax.jit(program)(grid, *fields), 1e-14)


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: jnp.roll(x, 1), "slice"),
        (lambda x: x - x.mean(), "reduce_sum"),
        (lambda x: x * np.arange(37.0), "mul"),
        (lambda x: jnp.fft.fft(x).real, "fft"),
        (lambda x: abs(x * 1j), "abs of a complex"),
        (lambda x: (7 // x.astype(int)).astype(float), "div"),
        (lambda x: lax.scan(lambda c, each: (c + each, c), 0.0, x)[1], "scan"),
    ],
)
def test_what_no_kernel_can_do_is_refused(function, named):
    with pytest.raises(UnsupportedError, match=named):
        fused(lambda _, x: function(x), LINE, np.ones(37))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "name", [*sorted(FUNCTIONS.keys() - {"log2", "one_minus_square"}), "atan", "erf"]
)
def test_elementary_functions_are_good_to_a_few_ulp_everywhere(name, dtype):
    exact = {"logistic": scipy.special.expit, "rsqrt": lambda x: 1 / np.sqrt(x)}.get(name)
    exact = exact or getattr(np, name, None) or getattr(scipy.special, name)
    precision = np.finfo(dtype)
    sizes = np.geomspace(precision.tiny * 1e9, precision.max / 8, 5000)
    ordinary = [*np.linspace(-3, 3, 2001), *np.linspace(-750, 750, 3001), np.inf, -np.inf, np.nan]
    x = np.array([*sizes, *-sizes, *ordinary], dtype)
    found = fused(lambda _, x: getattr(lax, name)(x), lk.Grid((0, 1), len(x)), x)
    with np.errstate(all="ignore"):
        expected = exact(x.astype(float)).astype(dtype)
    # Subnormal results are flushed to zero, as in XLA.
    np.testing.assert_allclose(found, expected, rtol=3 * precision.eps, atol=precision.tiny)
