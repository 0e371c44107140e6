"""A maximum or a sum, as it grows in the lanes of a vector."""

import numpy as np

from logkg_jax.fused.graph import Node
from logkg_jax.fused.llvm import TYPES, Function, Value
from logkg_jax.fused.operations import compare, splat, type_of


class Reduction:
    """The running value of the reduction `node`.

    Attributes:
        nothing: The vector that leaves it as it is.
    """

    def __init__(self, f: Function, node: Node, lanes: int) -> None:
        self.f, self.dtype, self.lanes, self.is_sum = f, node.dtype, lanes, node.op == "reduce_sum"
        self.nothing = splat(f.constant(0.0 if self.is_sum else -np.inf, node.dtype), lanes)
        self._total, self._excess = f.variable(self.nothing), f.variable(self.nothing)

    def include(self, a: Value, b: Value) -> None:
        """Take in two more vectors."""
        total = self._total.load(a.type)
        if not self.is_sum:
            self._total.store(self._largest(a, b, self.lanes, total))
            return
        # Kahan's compensated sum, so that the energy of a large field is still good to an ulp.
        term = self._float("fsub", self._float("fadd", a, b), self._excess.load(a.type))
        self._total.store(new := self._float("fadd", total, term))
        self._excess.store(self._float("fsub", self._float("fsub", new, total), term))

    def result(self) -> Value:
        """Over the lanes, by halves."""
        f, lanes, vector = self.f, self.lanes, self._total.load(self.nothing.type)

        def half(vector: Value, indices: range) -> Value:
            chosen = f"<{len(indices)} x i32> <{', '.join(f'i32 {i}' for i in indices)}>"
            kind = type_of(self.dtype, len(indices))
            return f.emit(kind, f"shufflevector {vector}, {vector.type} poison, {chosen}")

        while lanes := lanes // 2:
            a, b = half(vector, range(lanes)), half(vector, range(lanes, 2 * lanes))
            vector = self._float("fadd", a, b) if self.is_sum else self._largest(a, b, lanes)
        return f.emit(TYPES[self.dtype.name], f"extractelement {vector}, i32 0")

    def _float(self, instruction: str, a: Value, b: Value) -> Value:
        return self.f.emit(a.type, f"{instruction} {a}, {b.name}")

    def _largest(self, a: Value, b: Value, lanes: int, total: Value | None = None) -> Value:
        """NaN wins: in `total` as no comparison replaces it, and in the others as all ones."""
        largest = compare("fcmp ogt", a, b, lanes).where(a, b)
        if total is not None:
            largest = compare("fcmp ogt", largest, total, lanes).where(largest, total)
        bits = type_of(np.dtype(f"i{self.dtype.itemsize}"), lanes)
        nans = compare("fcmp uno", a, b, lanes).cast("sext", bits)
        return (largest.cast("bitcast", bits) | nans).cast("bitcast", a.type)
