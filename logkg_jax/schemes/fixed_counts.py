"""Newton's method in counts that are known beforehand, so that a device need not wait for a test.

The counts follow the precision and the stiffness, and never the equation or the field. Whether
they were enough is found afterwards, in one pass.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from logkg_jax.base.arrays import Field, Tree, magnitude, select
from logkg_jax.base.precision import amplitude_range, ulp
from logkg_jax.base.varying import varying_like
from logkg_jax.schemes.jacobian import Jacobian, Solved, chebyshev_rate
from logkg_jax.schemes.newton import LOOSEST, NOISE, Newton, Root, Specialized, StepEquation

# What becomes of a step whose counts fall short: it fails, or the self-stopping iteration finishes
# it. Or the step is known to be good, and nothing is checked.
Shortfall = Literal["fail", "finish", "unchecked"]

_FFT_STEPS = 4
# Where τ/h is not known: enough for τ = h in two dimensions.
_ASSUMED_STIFFNESS = 4.0
# Where the Jacobian's pointwise part is lower, the self-stopping iteration judges the step.
_LOWEST = 0.5


def with_fixed_counts(scheme: Tree, shortfall: Shortfall) -> Tree:
    """`scheme`, with fixed counts wherever it has one of the package's own forms of Newton."""
    return with_each_newton(scheme, lambda newton: FixedCounts(newton, shortfall))


def common_form(schemes: Sequence[Tree]) -> Tree | None:
    """The stiffest of some specialized schemes, if they differ in nothing else."""
    alike = (with_each_newton(each, lambda newton: Specialized(newton, 0)) for each in schemes)
    return max(schemes, key=stiffness_of) if eqx.tree_equal(*alike) else None


def stiffness_of(scheme: Any) -> float:
    """The class that sets a specialized scheme's fixed counts. With no linear solve it is 0."""
    return max((getattr(x, "stiffness", _ASSUMED_STIFFNESS) for x in newtons(scheme)), default=0.0)


def newtons(scheme: Any) -> list[Newton]:
    """The forms of Newton in a scheme, which may wrap another. An explicit one has none."""
    parts = jax.tree.leaves(scheme, is_leaf=lambda x: isinstance(x, Newton))
    return [x for x in parts if isinstance(x, Newton)]


class FixedCounts(Newton):
    """`newton`, with fixed counts first, and in its derivative's linear solve too."""

    stiffness: float = eqx.field(static=True)
    shortfall: Shortfall = eqx.field(static=True)

    def __init__(self, newton: Newton, shortfall: Shortfall) -> None:
        self.iterations, self.linear_iterations = newton.iterations, newton.linear_iterations
        self.preconditioner = newton.preconditioner
        self.stiffness, self.shortfall = stiffness_of(newton), shortfall

    def _root(self, equation: StepEquation, guess: Field, wanted: Array) -> Root:
        if self.iterations is not None:
            root = super()._root(equation, guess, wanted)
            is_enough = self._own_count_serves(equation, root.x)
        else:
            root, is_enough = self._fixed_root(equation, guess)
        if self.shortfall == "fail":
            return root._replace(converged=root.converged & is_enough)
        if self.shortfall == "unchecked":
            yes = jnp.bool_(True)
            return root._replace(converged=yes, unique=yes, finite=yes)
        if self.iterations is not None:
            return root
        # An iteration that was not closing in is dropped, so a failure has its usual cause.
        rest = super()._root(equation, select(root.converged, root.x, guess), wanted & ~is_enough)
        rest = rest._replace(
            iterations=root.iterations + rest.iterations,
            linear_iterations=root.linear_iterations + rest.linear_iterations,
        )
        return select(is_enough, root, rest)

    def _fixed_root(self, equation: StepEquation, guess: Field) -> tuple[Root, Array]:
        """The root, whose `converged` says only that it was closing in; and whether it arrived."""
        grid, unit, round_off = equation.grid, equation.dt**2, ulp(guess.dtype)
        iterations, steps = _iterations(guess.dtype), self._linear_steps(equation, guess.dtype)

        def iterate(_: Any, last: tuple[Field, Field, tuple]) -> tuple[Field, Field, tuple]:
            x, earlier, _ = last
            residual, pointwise = self._linearised(equation, x)
            jacobian = Jacobian(grid, pointwise, equation.coupling, pointwise.bounds(grid.free)[0])
            correction = self._solve_in(jacobian, residual, steps).x
            squares = equation.squares()
            sizes = (magnitude(earlier), magnitude(correction), *equation.scales(x))
            bounds, peaks = pointwise.bounds(grid.free, *sizes, -squares, squares)
            before, update, field, increment, negated, largest = peaks
            before, update = unit * before, unit * update
            jacobian = Jacobian(grid, pointwise, equation.coupling, bounds)
            linear_error = self._error_after(jacobian, steps)

            at_noise = (update <= NOISE * round_off * field) & (linear_error <= LOOSEST)
            closes_in = (at_noise | (update <= before / 4)) & (bounds.lowest >= _LOWEST)
            closes_in &= field + update < amplitude_range(x.dtype)[1]
            error = update * (update / before + linear_error)
            is_enough = closes_in & (at_noise | (error <= round_off * increment))
            is_enough &= self._serves_derivative(jacobian)
            return x - correction, correction, (closes_in, is_enough, (-negated, largest))

        no, zero = jnp.bool_(False), jnp.zeros((), guess.real.dtype)
        last: tuple = (guess, jnp.zeros_like(guess), (no, no, (zero, zero)))
        if self.shortfall == "fail":
            # Unrolled, only the last iteration's maxima are computed.
            for i in range(iterations):
                last = iterate(i, last)
        else:
            last = lax.fori_loop(0, iterations, iterate, varying_like(last, equation))
        x, _, (closes_in, is_enough, squares) = last
        counts = jnp.int32(iterations), jnp.int32(iterations * steps)
        return Root(x, closes_in, ~no, ~no, *counts, squares), is_enough

    def _own_count_serves(self, equation: StepEquation, root: Field) -> Array:
        if equation.coupling is None:
            return jnp.bool_(True)
        _, pointwise = self._linearised(equation, root)
        bounds, _ = pointwise.bounds(equation.grid.free)
        return self._serves_derivative(
            Jacobian(equation.grid, pointwise, equation.coupling, bounds)
        )

    def _serves_derivative(self, jacobian: Jacobian) -> Array:
        """Whether the derivative's count will be enough. Reverse mode could not finish it."""
        dtype = jacobian.bounds.lowest.dtype
        return self._error_after(jacobian, self._derivative_steps(jacobian, dtype)) <= ulp(dtype)

    def _solve_to_round_off(self, jacobian: Jacobian, rhs: Field) -> Solved:
        if self.shortfall == "finish":
            return super()._solve_to_round_off(jacobian, rhs)
        return self._solve_in(jacobian, rhs, self._derivative_steps(jacobian, rhs.dtype))

    def _solve_in(self, jacobian: Jacobian, rhs: Field, steps: int) -> Solved:
        if self._relaxes(jacobian):
            return jacobian.relax_in(rhs, steps, unroll=self.shortfall == "fail")
        return jacobian.solve_in(rhs, steps)

    def _error_after(self, jacobian: Jacobian, steps: int) -> Array:
        if jacobian.coupling is None:
            return jnp.zeros_like(jacobian.bounds.lowest)
        if self._relaxes(jacobian):
            return jacobian.relaxation_error(steps)
        return jacobian.bounds.fft_rate**steps

    def _linear_steps(self, system: StepEquation | Jacobian, dtype: Any) -> int:
        """For each iteration, so that together they reach round-off."""
        if system.coupling is None:
            return 0
        if not self._relaxes(system):
            return self.linear_iterations or _FFT_STEPS
        share = (ulp(dtype) / 4) ** (1 / _iterations(dtype))
        return math.ceil(math.log(share / 2, chebyshev_rate(self.stiffness / 2))) | 1

    def _derivative_steps(self, jacobian: Jacobian, dtype: Any) -> int:
        steps = self._linear_steps(jacobian, dtype)
        if self._relaxes(jacobian):
            return (_iterations(dtype) * steps + 2) | 1
        return max(self.iterations or 0, _iterations(dtype)) * max(steps, _FFT_STEPS) + 2

    def _relaxes(self, system: StepEquation | Jacobian) -> bool:
        has_stencil = system.coupling is not None and system.grid.stencil is not None
        return has_stencil and self._preconditioner != "fft"


def with_each_newton(scheme: Tree, change: Callable[[Newton], Newton]) -> Tree:
    """`scheme`, with each of the package's own forms of Newton changed."""
    return jax.tree.map(
        lambda x: change(x) if type(x) in (Newton, Specialized) else x,
        scheme,
        is_leaf=lambda x: isinstance(x, Newton),
    )


def _iterations(dtype: Any) -> int:
    return 3 if jnp.finfo(dtype).bits == 64 else 2
