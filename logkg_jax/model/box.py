"""The checks that a problem's initial data fit its box."""

from logkg_jax.base.arguments import Requirement
from logkg_jax.base.arrays import Numeric, is_traced, modulus_squared, namespace
from logkg_jax.model.problem import Problem
from logkg_jax.space.grid import Grid
from logkg_jax.space.radial import RadialGrid

# Up to this share of its largest value, what a field has at the edge of the box is a mere tail.
TAIL = 1e-3
# With fewer nodes, chance alone makes the seam of a random field stand out.
_NODES_TO_SEE_A_JUMP = 16


def box_requirements(problem: Problem) -> list[Requirement]:
    """What must hold for a run of `problem` to be a run of the data that were meant."""
    grid, (u, v) = problem.grid, problem.initial_fields()
    requirements = _whole_states(problem)
    for name, f, size in zip(("u0", "v0"), (u, v), _sizes(grid, u, v), strict=True):
        for axis, wall in enumerate(grid.walls):
            if wall.free != slice(None):
                requirements.append(_vanishes_on_walls(name, f, size, axis, wall.free))
            elif wall.wraps and grid.shape[axis] >= _NODES_TO_SEE_A_JUMP:
                requirements.append(_is_periodic(name, f, size, axis))
    if problem.has_absorbing_layer:
        requirements.append(_starts_outside_layer(problem, u, v))
    return requirements


def _whole_states(problem: Problem) -> list[Requirement]:
    """That the box cuts off only a tail of each exact state."""

    def is_whole(name: str, share: Numeric) -> Requirement:
        return Requirement(
            ~(share > TAIL),
            lambda: (
                f"The box cuts off the {name}, which at its edge is still {share:.2g} of its "
                f"height from its vacuum (a tail of up to {TAIL:g} is allowed). Widen the box."
            ),
        )

    return [is_whole(*each) for each in problem.initial.tails(problem.equation, problem.grid, 0.0)]


def _sizes(grid: Grid, u: Numeric, v: Numeric) -> tuple[Numeric, Numeric]:
    """The sizes of u0 and v0. Each counts the other too, so that rounding noise in one passes."""
    xp = namespace(grid, u, v)
    speed = xp.abs(v).max()
    size = xp.maximum(xp.abs(u).max(), xp.min(xp.asarray(grid.spacing)) * speed)
    return size, xp.maximum(speed, size / xp.max(xp.asarray(grid.lengths)))


def _vanishes_on_walls(name: str, f: Numeric, size: Numeric, axis: int, free: slice) -> Requirement:
    xp = namespace(f, size)
    lines = xp.moveaxis(f, axis, 0)
    top = abs(xp.concatenate([lines[: free.start or 0], lines[free.stop :]])).max()
    return Requirement(
        ~(top > TAIL * size),
        lambda: (
            f"{name} must vanish on a Dirichlet wall, but reaches {top / size:.2g} of its size "
            f"there (a tail of up to {TAIL:g} is cut off). "
            "Widen the box, change the data, or use another boundary."
        ),
    )


def _is_periodic(name: str, f: Numeric, size: Numeric, axis: int) -> Requirement:
    """Data that are as rough elsewhere, such as noise or a step, are meant to jump."""
    xp = namespace(f, size)
    lines = xp.moveaxis(f, axis, 0)
    before, across, after = lines[-1] - lines[-2], lines[0] - lines[-1], lines[1] - lines[0]
    jumps = (abs(across) - 2 * xp.maximum(abs(before), abs(after))).max() > 2 * TAIL * size
    # The pass over all nodes is seldom needed.
    if is_traced(jumps) or jumps:
        third_difference = abs(before - 2 * across + after).max()
        jumps &= third_difference > 4 * abs(xp.diff(lines, 3, axis=0)).max()
    return Requirement(
        ~jumps,
        lambda: (
            f"{name} must be periodic along {'xyz'[axis]}, but jumps by "
            f"{abs(across).max() / size:.2g} of its size where the two ends meet. Widen the box, "
            "give it whole periods, or use Neumann walls."
        ),
    )


def _starts_outside_layer(problem: Problem, u: Numeric, v: Numeric) -> Requirement:
    """Data that fill the box evenly pass, and so does a vacuum, which damping leaves alone."""
    xp, grid = namespace(problem), problem.grid
    energy = modulus_squared(v)
    for axis, h in enumerate(grid.spacing):
        energy = energy + modulus_squared(xp.gradient(u, axis=axis) / h)
    outside = xp.asarray(problem.damping) == 0
    is_radial = isinstance(grid, RadialGrid)
    volumes = grid.walls[0].weights(grid.cells[0]) if is_radial else None
    total = xp.average(energy, weights=volumes)
    absorbed = xp.average(energy * ~outside, weights=volumes)
    is_localised = xp.average(energy < total / 100, weights=volumes) > 1 / 4
    advice = (
        "Use a larger radius, or a thinner layer."
        if is_radial
        else 'Widen the box, or name the ends that absorb, as in AbsorbingLayer(sides=("x+",)).'
    )
    return Requirement(
        ~(is_localised & (absorbed > total / 5)),
        lambda: (
            f"The initial data must lie outside the absorbing layer, but {absorbed / total:.0%} "
            f"of ∫|u_t|² + |∇u|² is in it. {advice}"
        ),
    )
