"""Filtering and its two adjoints, on one tile.

The ``h`` rows under a filter are first interleaved into a *strip*, in which every pixel's patch is
contiguous, column by column. A patch is then a vector load or two, whatever its shape.
"""

from typing import NamedTuple

import numpy as np

from sklearn_blade.backends.cpu.simd import (
    LANES,
    SHUFFLED_ROWS,
    Pointer,
    add_deinterleaved,
    address,
    dots16,
    dots32,
    interleave,
    load,
    store,
)
from sklearn_blade.backends.cpu.tiles import Tile, aligned
from sklearn_blade.backends.oracle import gains
from sklearn_blade.compiling import stage

_SLACK = 2 * LANES
"""Columns of strip on either side of a row, for vectors that overrun it."""


class PackedBank(NamedTuple):
    """Filters in strip order, padded to whole vectors.

    In ``taps``, unlike ``plain``, the centre holds the filter's sum, and ``mask`` marks the other
    taps, which act on differences from the centre pixel. A zero-sum filter then gives exactly zero
    on a flat area.
    """

    plain: np.ndarray
    taps: np.ndarray
    mask: np.ndarray
    h: int
    w: int


def padded_size(h: int, w: int) -> int:
    """Return the number of floats that one packed filter takes."""
    return -(-h * w // LANES) * LANES


def pack(filters: np.ndarray) -> PackedBank:
    """Lay out ``(K, h, w)`` filters for the kernels."""
    count, h, w = filters.shape
    size, centre = padded_size(h, w), (w - 1) // 2 * h + (h - 1) // 2
    plain, taps = aligned(2 * count * size).reshape(2, count, size)
    plain[:, : h * w] = filters.transpose(0, 2, 1).reshape(count, -1)
    plain[:, h * w :] = 0
    taps[:] = plain
    taps[:, centre] = gains(filters)
    mask = np.zeros(size, np.float32)
    mask[: h * w] = np.arange(h * w) != centre
    return PackedBank(plain, taps, mask, h, w)


def strip_size(pitch: int, h: int) -> int:
    """Return the number of floats that one row's strip takes."""
    return (pitch + _SLACK) * h


@stage
def _fill_strip(strip: Pointer, rows: Pointer, pitch: int, h: int) -> None:
    if SHUFFLED_ROWS[0] <= h <= SHUFFLED_ROWS[1]:
        for x in range(0, pitch + _SLACK, LANES):
            interleave(strip + x * h, rows + x, pitch, h)
    else:
        for x in range(pitch + _SLACK):
            for r in range(h):
                strip[x * h + r] = rows[r * pitch + x]


@stage
def filter_tile(
    result: Pointer,
    u: Pointer,
    buckets: Pointer,
    bank: PackedBank,
    scale: float,
    tile: Tile,
    before: int,
    after: int,
    strip: Pointer,
) -> None:
    """Set ``result = scale * BLADE(u)`` on the tile, widened by ``before`` and ``after`` pixels."""
    taps, size, mask, h = address(bank.taps), len(bank.mask), address(bank.mask), bank.h
    for row in range(-before * tile.pitch, (tile.rows + after) * tile.pitch, tile.pitch):
        _fill_strip(strip, u + (row - (h - 1) // 2 * tile.pitch), tile.pitch, h)
        first, last = tile.halo - before, tile.halo + tile.columns + after
        patches, chosen, centres = strip + -((bank.w - 1) // 2) * h, buckets + row, u + row
        for k in range(0, size, 2 * LANES):
            part, marks, pair = taps + k, mask + k, k + LANES < size
            for x in range(first, last, LANES):
                patch = patches + (x * h + k)
                if pair:
                    total = dots32(part, size, chosen + x, patch, h, centres + x, marks)
                else:
                    total = dots16(part, size, chosen + x, patch, h, centres + x, marks)
                total = scale * total
                store(result + (row + x), total + load(result + (row + x)) if k else total)


@stage
def add_filter_gradient(
    sums: Pointer,
    u: Pointer,
    upstream: Pointer,
    buckets: Pointer,
    width: int,
    shape: tuple[int, int, int],
    tile: Tile,
    strip: Pointer,
) -> None:
    """Add each patch, times its upstream value, to its bucket's packed sum.

    ``upstream`` and ``buckets`` point at the tile's corner in images of this ``width``.
    """
    h, w, size = shape
    for y in range(tile.rows):
        _fill_strip(strip, u + (y - (h - 1) // 2) * tile.pitch, tile.pitch, h)
        for k in range(0, size, LANES):
            patches = strip + ((tile.halo - (w - 1) // 2) * h + k)
            for x in range(tile.columns):
                total = sums + (buckets[y * width + x] * size + k)
                store(total, load(total) + upstream[y * width + x] * load(patches + x * h))


@stage
def add_image_gradient(
    result: Pointer,
    upstream: Pointer,
    buckets: Pointer,
    width: int,
    bank: PackedBank,
    tile: Tile,
    strip: Pointer,
) -> None:
    """Add each pixel's filter, times its upstream value, to the patch that it read."""
    taps, size, h = address(bank.plain), len(bank.mask), bank.h
    for y in range(tile.rows):
        for k in range(0, (tile.pitch + _SLACK) * h, LANES):
            store(strip + k, 0)
        patches = strip + (tile.halo - (bank.w - 1) // 2) * h
        # Visiting every eighth pixel keeps a load from waiting on a store that it overlaps.
        for phase in range(8):
            for k in range(0, size, LANES):
                for x in range(phase, tile.columns, 8):
                    patch, tap = patches + (x * h + k), taps + (buckets[y * width + x] * size + k)
                    store(patch, load(patch) + upstream[y * width + x] * load(tap))
        rows = result + (y - (h - 1) // 2) * tile.pitch
        if SHUFFLED_ROWS[0] <= h <= SHUFFLED_ROWS[1]:
            for x in range(0, tile.pitch, LANES):
                add_deinterleaved(strip + x * h, rows + x, tile.pitch, h)
        else:
            for x in range(tile.pitch):
                for r in range(h):
                    rows[r * tile.pitch + x] += strip[x * h + r]
