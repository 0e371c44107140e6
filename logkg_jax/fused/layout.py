"""Where a kernel finds a node, in a buffer or in a ring, and what lies beyond the walls.

A slab is all that has one index on the first axis: a point, a row or a plane. Indices count only
the nodes that move. In a ring, each row and each plane has room for ghost nodes around it.
"""

from collections.abc import Callable, Sequence

from logkg_jax.fused.llvm import Index, Value
from logkg_jax.fused.stages import Target
from logkg_jax.space.walls import WALLS

# Each row of a ring begins at a multiple of so many points, and so at a line of the cache.
PADDING = 16


class Layout:
    """The sizes and strides, in points, of a grid that has `nodes` on each axis."""

    def __init__(self, target: Target, nodes: Sequence[Value]) -> None:
        f, ndim = nodes[0].function, target.ndim
        self.f, self.target, self.walls = f, target, [WALLS[name] for name in target.boundary]
        self.sizes = [n - 2 * wall.pinned for n, wall in zip(nodes, self.walls, strict=True)]
        self.rows = self.sizes[1] if ndim == 3 else f.index(1)

        # In a buffer: from one row and one slab to the next, and to a slab's first free node.
        self.row, self.slab, self.first = nodes[-1], f.index(1), f.index(0)
        for axis in reversed(range(1, ndim)):
            self.first += self.slab * self.walls[axis].pinned
            self.slab *= nodes[axis]
        self.points = self.slab * nodes[0]

        # The same in a ring.
        self.ring_row = padded(self.sizes[-1] + 2 * target.reach)
        ghosts = target.reach if ndim == 3 else 0
        self.ring_slab = f.index(1) if ndim == 1 else self.ring_row * (self.rows + 2 * ghosts)
        self.ring_first = f.index(0) if ndim == 1 else self.ring_row * ghosts + PADDING

    def at(self, address: Value, points: Index) -> Value:
        """The address so many points further on."""
        return address.at(points, self.target.real)

    def fill_within_slab(self, slab: Value) -> None:
        """The ghosts of every axis but the first."""
        with self.f.each(0, self.rows) as row:
            start = self.at(slab, row * self.ring_row)
            self.fill(self.target.ndim - 1, lambda i: self.at(start, i), 1)
        if self.target.ndim == 3:
            self.fill(1, lambda i: self.at(slab, i * self.ring_row), self.sizes[2])

    def fill(
        self,
        axis: int,
        address: Callable[[Value], Value],
        count: Index,
        is_needed: Callable[[Value], Value] | None = None,
    ) -> None:
        """The ghosts at both ends of an axis. Each is `count` points from its index's `address`."""
        f, wall, last = self.f, self.walls[axis], self.sizes[axis] - 1
        for k in range(1, self.target.reach + 1):
            # A Dirichlet wall's own node is the first ghost.
            inward = k - 2 * wall.pinned
            sign = wall.parity if inward >= 0 else 0
            images: list[Index] = [last - (k - 1), k - 1] if wall.wraps else [inward, last - inward]
            for ghost, image in zip((f.index(-k), last + k), images, strict=True):
                with f.when(Value(f, "i1", "true") if is_needed is None else is_needed(ghost)):
                    self._copy(address(ghost), address(f.index(image)), count, sign)

    def _copy(self, to: Value, origin: Value, count: Index, sign: int) -> None:
        f, real = self.f, self.target.real
        with f.each(0, count) as i:
            value = self.at(origin, i).load(real) if sign else f.constant(0.0, self.target.dtype)
            self.at(to, i).store(f.emit(real, f"fneg {value}") if sign < 0 else value)


def padded(points: Value) -> Value:
    """The next multiple of `PADDING`."""
    return (points + (PADDING - 1)) // PADDING * PADDING
