"""Filtering and its two adjoints, on one tile."""

from typing import NamedTuple

import numpy as np

from sklearn_blade.backends.cpu.lookups import GROUP, add_to_group, lookup, lookup_group
from sklearn_blade.backends.cpu.simd import LANES, Pointer, Vector, address, load, splat, store
from sklearn_blade.backends.cpu.tiles import aligned
from sklearn_blade.backends.oracle import gains
from sklearn_blade.compiling import inline, stage


class Stencil(NamedTuple):
    """A packed bank, with each tap's offset in a tile's plane."""

    taps: np.ndarray
    gains: np.ndarray
    offsets: np.ndarray


class PackedBank:
    """Filters as their sums, and the other taps that are in use, in whole groups.

    Those taps act on differences from the centre pixel, so that a zero-sum filter gives exactly
    zero on a flat area. ``gains`` is empty if every filter sums to zero.
    """

    def __init__(self, filters: np.ndarray) -> None:
        self.count, h, w = filters.shape
        self.reach, used = max(h, w) // 2, np.count_nonzero(filters, axis=0) > 0
        used[(h - 1) // 2, (w - 1) // 2] = False
        self._positions = tap_positions(used)
        self.taps = zeroed_table(self.count, len(self._positions))
        self.taps[:, : used.sum()] = filters[:, used]
        sums = gains(filters).astype(np.float32)
        self.gains = sums if sums.any() else sums[:0]

    def stencil(self, pitch: int) -> Stencil:
        """Place the taps on planes of this pitch."""
        return Stencil(self.taps, self.gains, self._positions @ (pitch, 1))


def tap_positions(used: np.ndarray) -> np.ndarray:
    """Return each marked tap's row and column from the centre, padded to whole groups."""
    found = np.argwhere(used) - (np.array(used.shape) - 1) // 2
    return np.concatenate([found, np.zeros((-len(found) % GROUP, 2), np.intp)])


def zeroed_table(count: int, size: int) -> np.ndarray:
    """Return room for ``count`` filters of ``size`` taps."""
    table = aligned(count * size).reshape(count, size)
    table[:] = 0
    return table


@stage
def filter_span(
    result: Pointer,
    u: Pointer,
    channels: int,
    size: int,
    buckets: Pointer,
    bank: Stencil,
    scale: float,
    start: int,
    stop: int,
) -> None:
    """Set ``result = scale * BLADE(u)``. Three channels share one lookup."""
    if channels == 3:
        for i in range(start, stop, LANES):
            red, green, blue = _filter(u + i, size, buckets + i, bank)
            store(result + i, scale * red)
            store(result + (size + i), scale * green)
            store(result + (2 * size + i), scale * blue)
    else:
        for channel in range(channels):
            plane, target = u + channel * size, result + channel * size
            for i in range(start, stop, LANES):
                store(target + i, scale * _filter(plane + i, np.intp(0), buckets + i, bank)[0])


@inline
def _filter(
    u: Pointer, size: int, buckets: Pointer, bank: Stencil
) -> tuple[Vector, Vector, Vector]:
    """Filter three planes; the compiler drops the work for any result that is not used."""
    v, w, n_taps = u + size, u + 2 * size, len(bank.offsets)
    u0, v0, w0 = load(u), load(v), load(w)
    gain = lookup(address(bank.gains), buckets) if len(bank.gains) else splat(0)
    first, second, third = gain * u0, gain * v0, gain * w0
    for group in range(0, n_taps, GROUP):
        taps = lookup_group(address(bank.taps) + group, n_taps, buckets)
        offsets = address(bank.offsets) + group
        for k in range(GROUP):
            first += taps[k] * (load(u + offsets[k]) - u0)
            second += taps[k] * (load(v + offsets[k]) - v0)
            third += taps[k] * (load(w + offsets[k]) - w0)
    return first, second, third


@stage
def add_filter_gradient(
    sums: Pointer,
    u: Pointer,
    upstream: Pointer,
    buckets: Pointer,
    offsets: np.ndarray,
    stop: int,
    products: Pointer,
) -> None:
    """Add each patch, times its upstream value, to its bucket's sums."""
    for i in range(0, stop, LANES):
        for group in range(0, len(offsets), GROUP):
            for k in range(GROUP):
                store(products + k * LANES, load(upstream + i) * load(u + (i + offsets[group + k])))
            add_to_group(sums + group, len(offsets), buckets + i, products)


@stage
def add_image_gradient(
    result: Pointer,
    upstream: Pointer,
    buckets: Pointer,
    bank: Stencil,
    stop: int,
    pitch: int,
    products: Pointer,
) -> None:
    """Add each pixel's filter, times its upstream value, to the patch that it read."""
    n_taps = len(bank.offsets)
    if len(bank.gains):
        for i in range(0, stop, LANES):
            gain = lookup(address(bank.gains), buckets + i)
            store(result + i, load(result + i) + gain * load(upstream + i))
    for row in range(0, stop, pitch):
        for group in range(0, n_taps, GROUP):
            # A row of products for each tap first: adding them at once, at overlapping
            # offsets, would make every load wait for the store before it.
            for x in range(pitch // LANES):
                i, total = row + x * LANES, splat(0)
                taps = lookup_group(address(bank.taps) + group, n_taps, buckets + i)
                for k in range(GROUP):
                    product = taps[k] * load(upstream + i)
                    store(products + (k * pitch + x * LANES), product)
                    total += product
                store(result + i, load(result + i) - total)
            for k in range(GROUP):
                target = result + (row + bank.offsets[group + k])
                for x in range(0, pitch, LANES):
                    store(target + x, load(target + x) + load(products + (k * pitch + x)))
