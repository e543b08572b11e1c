"""The compiled entry points. Each claims tiles until none is left, so threads share a call."""

import numpy as np

from sklearn_blade.backends.cpu.filtering import (
    PackedBank,
    add_filter_gradient,
    add_image_gradient,
    filter_tile,
)
from sklearn_blade.backends.cpu.selection import WORK_PLANES, PackedRule, select_tile
from sklearn_blade.backends.cpu.simd import (
    FLUSH_DENORMALS,
    LANES,
    address,
    as_integers,
    load,
    set_float_mode,
    store,
)
from sklearn_blade.backends.cpu.tiles import (
    Grid,
    first_plane,
    fold_tile,
    next_tile,
    read_tile,
    write_tile,
)
from sklearn_blade.backends.cpu.updates import add_divergence, add_limited_divergence, close_borders
from sklearn_blade.compiling import kernel

SELECT_PLANES = 2 + WORK_PLANES
"""Scratch planes that the kernels which select need, besides two for each channel."""


@kernel
def select(
    grid: Grid,
    tickets: np.ndarray,
    scratch: np.ndarray,
    strip: np.ndarray,
    planes: np.ndarray,
    rule: PackedRule,
    luma: bool,
    out: np.ndarray,
) -> None:
    """Write the buckets, ``(1, H, W)`` or ``(2, H, W)``."""
    mode = set_float_mode(FLUSH_DENORMALS)
    size, area, channels = grid.plane_size, grid.height * grid.width, len(planes)
    buckets = first_plane(scratch, grid)
    work, u = buckets + 2 * size, buckets + SELECT_PLANES * size
    tile = next_tile(grid, tickets)
    while tile.rows > 0:
        for c in range(channels):
            read_tile(u + c * size, address(planes) + c * area, grid, tile)
        select_tile(buckets, u, channels, luma, rule, tile, np.intp(0), np.intp(0), work, size)
        for axis in range(len(out)):
            write_tile(as_integers(buckets + axis * size), address(out) + axis * area, grid, tile)
        tile = next_tile(grid, tickets)
    set_float_mode(mode)


@kernel
def correlate(
    grid: Grid,
    tickets: np.ndarray,
    scratch: np.ndarray,
    strip: np.ndarray,
    planes: np.ndarray,
    bank: PackedBank,
    chosen: np.ndarray,
    out: np.ndarray,
) -> None:
    """Filter with given buckets."""
    mode = set_float_mode(FLUSH_DENORMALS)
    size, area, none = grid.plane_size, grid.height * grid.width, np.intp(0)
    u = first_plane(scratch, grid)
    buckets, result = as_integers(u + size), u + 2 * size
    tile = next_tile(grid, tickets)
    while tile.rows > 0:
        read_tile(buckets, address(chosen), grid, tile)
        for c in range(len(planes)):
            read_tile(u, address(planes) + c * area, grid, tile)
            filter_tile(result, u, buckets, bank, 1.0, tile, none, none, address(strip))
            write_tile(result, address(out) + c * area, grid, tile)
        tile = next_tile(grid, tickets)
    set_float_mode(mode)


@kernel
def image_gradient(
    grid: Grid,
    tickets: np.ndarray,
    scratch: np.ndarray,
    strip: np.ndarray,
    upstream: np.ndarray,
    bank: PackedBank,
    chosen: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the adjoint with respect to the image to ``out``. Tiles overlap: one thread only."""
    mode = set_float_mode(FLUSH_DENORMALS)
    area, result = grid.height * grid.width, first_plane(scratch, grid)
    tile = next_tile(grid, tickets)
    while tile.rows > 0:
        corner = tile.top * grid.width + tile.left
        for c in range(len(upstream)):
            for i in range(0, grid.plane_size, LANES):
                store(address(scratch) + i, 0)
            weights, buckets = address(upstream) + (c * area + corner), address(chosen) + corner
            add_image_gradient(result, weights, buckets, grid.width, bank, tile, address(strip))
            fold_tile(result, address(out) + c * area, grid, tile)
        tile = next_tile(grid, tickets)
    set_float_mode(mode)


@kernel
def filter_gradient(
    grid: Grid,
    tickets: np.ndarray,
    scratch: np.ndarray,
    strip: np.ndarray,
    upstream: np.ndarray,
    planes: np.ndarray,
    chosen: np.ndarray,
    shape: tuple[int, int, int],
    out: np.ndarray,
) -> None:
    """Add the adjoint with respect to the packed filters to ``out``. One thread only."""
    mode = set_float_mode(FLUSH_DENORMALS)
    area, u = grid.height * grid.width, first_plane(scratch, grid)
    tile = next_tile(grid, tickets)
    while tile.rows > 0:
        corner = tile.top * grid.width + tile.left
        for c in range(len(planes)):
            read_tile(u, address(planes) + c * area, grid, tile)
            weights, buckets = address(upstream) + (c * area + corner), address(chosen) + corner
            add_filter_gradient(
                address(out), u, weights, buckets, grid.width, shape, tile, address(strip)
            )
        tile = next_tile(grid, tickets)
    set_float_mode(mode)


@kernel
def direct_step(
    grid: Grid,
    tickets: np.ndarray,
    scratch: np.ndarray,
    strip: np.ndarray,
    planes: np.ndarray,
    rule: PackedRule,
    luma: bool,
    bank: PackedBank,
    dt: float,
    base: np.ndarray,
    out: np.ndarray,
) -> None:
    """Select, filter and add to ``base``, which is empty to mean ``planes``."""
    mode = set_float_mode(FLUSH_DENORMALS)
    size, area, channels, none = grid.plane_size, grid.height * grid.width, len(planes), np.intp(0)
    buckets = first_plane(scratch, grid)
    work, u = buckets + 2 * size, buckets + SELECT_PLANES * size
    tile = next_tile(grid, tickets)
    while tile.rows > 0:
        for c in range(channels):
            read_tile(u + c * size, address(planes) + c * area, grid, tile)
        select_tile(buckets, u, channels, luma, rule, tile, none, none, work, size)
        for c in range(channels):
            own = u + c * size
            filter_tile(work, own, as_integers(buckets), bank, dt, tile, none, none, address(strip))
            if len(base):
                read_tile(own, address(base) + c * area, grid, tile)
            for i in range(0, tile.rows * tile.pitch, LANES):
                store(work + i, load(own + i) + load(work + i))
            write_tile(work, address(out) + c * area, grid, tile)
        tile = next_tile(grid, tickets)
    set_float_mode(mode)


@kernel
def flux_step(
    grid: Grid,
    tickets: np.ndarray,
    scratch: np.ndarray,
    strip: np.ndarray,
    planes: np.ndarray,
    rule: PackedRule,
    luma: bool,
    banks: tuple[PackedBank, PackedBank],
    dt: float,
    base: np.ndarray,
    bounds: np.ndarray,
    out: np.ndarray,
) -> None:
    """Select, filter, limit unless ``bounds`` is empty, and add the divergence to ``base``."""
    mode = set_float_mode(FLUSH_DENORMALS)
    size, area, channels = grid.plane_size, grid.height * grid.width, len(planes)
    buckets = first_plane(scratch, grid)
    work, u = buckets + 2 * size, buckets + SELECT_PLANES * size
    flux_x, flux_y, accept, release = work, work + size, work + 2 * size, work + 3 * size
    # A pixel's neighbours decide their shares from all of their own faces.
    before, after = np.intp(2), np.intp(1)
    tile = next_tile(grid, tickets)
    while tile.rows > 0:
        for c in range(channels):
            read_tile(u + c * size, address(planes) + c * area, grid, tile)
        select_tile(buckets, u, channels, luma, rule, tile, before, after, work, size)
        for c in range(channels):
            own = u + c * size
            for axis in range(2):
                flux, chosen = work + axis * size, as_integers(buckets + axis * size)
                filter_tile(flux, own, chosen, banks[axis], dt, tile, before, after, address(strip))
            close_borders(flux_x, flux_y, grid, tile)
            if len(base):
                read_tile(own, address(base) + c * area, grid, tile)
            if len(bounds):
                low, high = bounds[c, 0], bounds[c, 1]
                add_limited_divergence(own, own, flux_x, flux_y, tile, low, high, accept, release)
            else:
                add_divergence(own, own, flux_x, flux_y, tile)
            write_tile(own, address(out) + c * area, grid, tile)
        tile = next_tile(grid, tickets)
    set_float_mode(mode)
