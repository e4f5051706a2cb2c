"""Running a kernel over many scenarios: in blocks that fill the vector units, on all devices, in bounded memory."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from menjax._compile import tuned_jit
from menjax._layout import current_layout

BLOCK = 64
_COMPILED: set[int] = set()  # only a hint: a wrong entry costs a second compile


class Kernel(Protocol):
    """A hashable function of shared inputs and one block of columns. Scenarios are on the last axis, in and out."""

    @property
    def block(self) -> int:
        """Scenarios in a block."""

    @property
    def capacity(self) -> int:
        """Blocks in a chunk, which is what one call computes and holds."""

    def __call__(self, shared: Any, columns: Any) -> Any: ...


def per_scenario(function: Callable[..., Any], lanes: tuple[int, ...], *args: Any, out_axes: int = 0) -> Any:
    """`function` of scalars, over those arguments that have an axis: the last one is of scenarios."""
    if not lanes:
        return function(*args)
    axes = jax.tree.map(lambda leaf: -1 if jnp.ndim(leaf) else None, args)
    return jax.vmap(function, axes, out_axes, axis_size=lanes[0])(*args)


def map_chunks(
    kernel: Kernel, shared: Any, columns_at: Callable[[np.ndarray], Any], size: int
) -> Iterator[tuple[slice, Any]]:
    """The kernel's results for scenarios 0 to `size`, a chunk at a time and in order.

    `columns_at(rows)` gives the columns of some scenarios, so that a large grid is never held whole.
    """
    layout = current_layout()
    block, capacity, devices, workers = kernel.block, layout.capacity(kernel.capacity), layout.devices, layout.threads
    map_blocks = _compiled(getattr(kernel, "effort", "usual"), layout.wide)
    stride = block * min(capacity, math.ceil(size / block / workers))
    starts = range(0, size, stride)
    # Compiled code runs where its arguments are.
    copies = [shared] if len(devices) == 1 else [jax.device_put(shared, each) for each in devices[: len(starts)]]

    def call(place: int, start: int, stop: int, count: int) -> Any:
        # Every chunk has one shape, so that it compiles once. On a CPU, blocks of padding alone are not solved.
        rows = np.minimum(np.arange(start, start + capacity * block), stop - 1)
        blocks = jax.tree.map(lambda column: _into_blocks(column, block), columns_at(rows))
        blocks = blocks if len(devices) == 1 else jax.device_put(blocks, devices[place])
        return map_blocks(kernel, copies[place], blocks, count)

    def run(start: int) -> tuple[slice, Any]:
        stop = min(start + stride, size)
        results = call(start // stride % len(copies), start, stop, math.ceil((stop - start) / block))
        return slice(start, stop), jax.tree.map(lambda values: _out_of_blocks(values, stop - start), results)

    if workers == 1 or size <= stride:
        yield from map(run, starts)
        return
    form = hash((kernel, len(copies), tuple(map(np.shape, jax.tree.leaves(shared)))))
    for place in range(0 if layout.wide or form in _COMPILED else len(copies)):  # a wide chunk has no empty run
        call(place, 0, 1, 0)  # compile once, before the threads race to
    _COMPILED.add(form)
    pending: deque[Future[tuple[slice, Any]]] = deque()
    for start in starts:
        pending.append(_pool(workers).submit(run, start))
        if len(pending) > 2 * workers:
            yield pending.popleft().result()
    yield from (future.result() for future in pending)


def full_load(kernel: Kernel) -> int:
    """The fewest scenarios that give every thread a whole chunk."""
    layout = current_layout()
    return kernel.block * layout.capacity(kernel.capacity) * layout.threads


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, "menjax")


def map_all(kernel: Kernel, shared: Any, columns: Any) -> Any:
    """The kernel's results for columns that are already in memory: an array, or a PyTree of them."""

    def columns_at(rows: np.ndarray) -> Any:
        return jax.tree.map(lambda column: column[..., rows], columns)

    chunks = [chunk for _, chunk in map_chunks(kernel, shared, columns_at, jax.tree.leaves(columns)[0].shape[-1])]
    return jax.tree.map(lambda *parts: np.concatenate(parts, -1), *chunks)


def _into_blocks(column: np.ndarray, block: int) -> np.ndarray:
    return np.moveaxis(column.reshape(*column.shape[:-1], column.shape[-1] // block, block), -2, 0)


def _out_of_blocks(values: jax.Array, size: int) -> np.ndarray:
    used = np.moveaxis(np.asarray(values)[: math.ceil(size / values.shape[-1])], 0, -2)
    return used.reshape(*used.shape[:-2], used.shape[-2] * used.shape[-1])[..., :size]


@cache
def _compiled(effort: str, wide: bool) -> Any:
    return tuned_jit(_vmap_blocks if wide else _map_blocks, static_argnums=0, effort=effort)


def _map_blocks(kernel: Kernel, shared: Any, columns: Any, count: jax.Array) -> Any:
    @jax.jit  # traced once, for its shape and for the loop
    def solve(i: jax.Array) -> Any:
        return kernel(shared, jax.tree.map(lambda column: column[i], columns))

    def store(i: jax.Array, results: Any) -> Any:
        return jax.tree.map(lambda every, one: jax.lax.dynamic_update_index_in_dim(every, one, i, 0), results, solve(i))

    capacity = len(jax.tree.leaves(columns)[0])
    empty = jax.tree.map(lambda one: jnp.zeros((capacity, *one.shape), one.dtype), jax.eval_shape(solve, count))
    return jax.lax.fori_loop(0, count, store, empty)


def _vmap_blocks(kernel: Kernel, shared: Any, columns: Any, count: jax.Array) -> Any:
    """One wide batch. Each block keeps its own steps, so that the numbers are those of a CPU."""
    return jax.vmap(lambda block: kernel(shared, block))(columns)
