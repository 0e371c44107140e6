"""The time loop of every run, sweep and fit: for each block, advance and then observe.

A CPU takes the blocks one by one. An accelerator takes them in rows: see `speculation.py`.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from logkg_jax.base.masking import maskable
from logkg_jax.base.platforms import any_member, by_platform
from logkg_jax.base.varying import varying_like
from logkg_jax.stepping.engine import Engine
from logkg_jax.stepping.engine_choice import engine_of
from logkg_jax.stepping.outputs import Entries, entry_shapes, observe, zeros
from logkg_jax.stepping.rows import Rows
from logkg_jax.stepping.schedule import NOT_DUE, BlockRows, Blocks
from logkg_jax.stepping.spec import Carry, RunSpec
from logkg_jax.stepping.speculation import take_row


def integrate(
    engine: Engine, spec: RunSpec, carry: Carry, buffers: Entries, blocks: Blocks, first: Array
) -> tuple[Carry, Entries]:
    """Go through `blocks` from the step `first`, and add the outputs to `buffers`.

    `engine` is the one for a CPU.
    """
    arguments = (spec, carry, buffers, blocks, first)
    if spec.row_shape is None:
        return _one_by_one(engine, *arguments)
    return by_platform(
        cpu=partial(_one_by_one, engine, *arguments), accelerator=partial(_in_rows, *arguments)
    )


@jax.jit
def integrate_differentiable(spec: RunSpec, carry: Carry, rows: BlockRows) -> tuple[Carry, Entries]:
    """`integrate` a whole run. Reverse mode keeps only each row's first state."""
    engine = partial(engine_of(spec).advance_differentiable, max_steps=rows.max_steps)
    buffers = zero_buffers(entry_shapes(spec, carry.state), rows.counts)
    spec, start = varying_like((spec, (carry, buffers)), rows)

    @partial(jax.remat, prevent_cse=False)
    def through_row(before: tuple[Carry, Entries], row: tuple[Blocks, Array]) -> tuple:
        return _one_by_one(engine, spec, *before, *row), None

    def on_cpu() -> tuple[Carry, Entries]:
        firsts = jnp.append(rows.first, rows.blocks.stop[:-1, -1])
        return lax.scan(through_row, start, (rows.blocks, firsts))[0]

    def on_accelerator() -> tuple[Carry, Entries]:
        return _in_rows(spec, *start, rows.blocks.flat(), jnp.asarray(rows.first))

    has_rows = spec.row_shape is not None
    carry, buffers = by_platform(cpu=on_cpu, accelerator=on_accelerator) if has_rows else on_cpu()
    return carry, tuple(
        jax.tree.map(lambda x, n=n: x[:n], buffer)
        for buffer, n in zip(buffers, rows.counts, strict=True)
    )


@jax.jit
@maskable(lambda results: ~results[0].state.status.ok)
def integrate_maskable(spec: RunSpec, carry: Carry, rows: BlockRows) -> tuple[Carry, Entries]:
    """`integrate_differentiable` for a run that may be a failed member of an ensemble."""
    return integrate_differentiable(spec, carry, rows)


def zero_buffers(shapes: Entries, counts: tuple[int, ...]) -> Entries:
    """Room for so many entries of each output. An empty output gets one, to index."""
    return tuple(zeros(shape, (max(n, 1),)) for shape, n in zip(shapes, counts, strict=True))


def _one_by_one(
    engine: Engine, spec: RunSpec, carry: Carry, buffers: Entries, blocks: Blocks, first: Array
) -> tuple[Carry, Entries]:
    def take_block(before: tuple[Carry, Entries], each: tuple[Blocks, Array]) -> tuple:
        (carry, buffers), (block, count) = before, each
        carry = engine(spec, carry, count)
        carry, entries = jax.remat(observe, prevent_cse=False)(spec, carry, block)
        return (carry, tuple(map(_add, buffers, _own_indices(carry, block), entries))), None

    counts = jnp.diff(jnp.minimum(jnp.append(first, blocks.stop), carry.last))
    return lax.scan(take_block, (carry, buffers), (blocks, counts))[0]


def _in_rows(
    spec: RunSpec, carry: Carry, buffers: Entries, blocks: Blocks, first: Array
) -> tuple[Carry, Entries]:
    assert spec.row_shape is not None
    shape, rows = spec.row_shape, Rows.of(spec.row_shape, blocks, first)

    def through_row(before: tuple[Array, Carry, Entries]) -> tuple[Array, Carry, Entries]:
        part, carry, buffers = before
        part, row = rows.row(shape, part)
        carry, entries = take_row(spec, carry, row)
        own = _own_indices(carry, row.blocks)
        indices = (own[..., i] if f else own[:, -1, i] for i, f in enumerate(shape.frequent))
        return part, carry, tuple(map(_add, buffers, indices, entries))

    start = (varying_like(jnp.int32(0), rows), carry, buffers)
    if shape.rows:
        return lax.fori_loop(0, shape.rows, lambda _, before: through_row(before), start)[1:]
    return lax.while_loop(lambda now: any_member(now[0] < rows.parts), through_row, start)[1:]


def _own_indices(carry: Carry, blocks: Blocks) -> Array:
    """The members of a sweep share the blocks, and each keeps only its own entries."""
    return jnp.where((blocks.owner == carry.owner)[..., np.newaxis], blocks.indices, NOT_DUE)


def _add(buffer: Any, index: Array, entry: Any) -> Any:
    # A sum, unlike an overwrite, is linear: reverse mode then keeps no copies of the buffers.
    return jax.tree.map(lambda x, value: x.at[index].add(value, mode="drop"), buffer, entry)
