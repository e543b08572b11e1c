"""Filter selection on one tile. `sklearn_blade.backends.features` holds the definition."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sklearn_blade.backends.cpu.simd import (
    LANES,
    WIDE,
    Pointer,
    Vector,
    as_integers,
    load,
    load_wide,
    splat,
    splat_wide,
    sqrt,
    store,
    where,
)
from sklearn_blade.backends.cpu.tiles import Tile
from sklearn_blade.backends.features import (
    FACE_FEATURES,
    LUMA,
    TINY,
    Rule,
    gaussian_taps,
    orientation_edges,
    selection_reach,
    tensor_reach,
)
from sklearn_blade.compiling import inline, stage

WORK_PLANES = 6
"""Scratch planes that `select_tile` needs for the tensor and its half-smoothed copy."""


class PackedRule(NamedTuple):
    """A selection rule as the kernels read it."""

    faces: bool
    reach: int
    tensor_reach: int
    sharpen: float
    n_orientations: int
    across: np.ndarray
    along: np.ndarray
    cosines: np.ndarray
    edges: tuple[np.ndarray, ...]


@lru_cache(maxsize=64)
def pack_rule(rule: Rule) -> PackedRule:
    """Work out a rule's Gaussians and thresholds."""
    edges = [*rule.edges, *[()] * (len(FACE_FEATURES) - len(rule.edges))]
    edges[0] = np.copysign(np.square(edges[0]), edges[0])  # This saves a square root.
    return PackedRule(
        rule.faces,
        selection_reach(rule),
        tensor_reach(rule.rho, faces=rule.faces),
        float(rule.sharpen),
        rule.n_orientations,
        gaussian_taps(rule.rho, even=True),
        gaussian_taps(rule.rho, even=not rule.faces),
        orientation_edges(rule.n_orientations),
        tuple(np.array(values, np.float32) for values in edges),
    )


@stage
def select_tile(
    buckets: Pointer,
    u: Pointer,
    channels: int,
    luma: bool,
    rule: PackedRule,
    tile: Tile,
    before: int,
    after: int,
    work: Pointer,
    size: int,
) -> None:
    """Fill one plane of buckets, or two for faces, on the tile widened by some rows.

    The planes of ``u`` must be followed by as many spare ones.
    """
    pitch, tensor, half, guide = tile.pitch, work, work + 3 * size, u + channels * size
    # Filtering may overrun the last row by a vector, and must find valid buckets there.
    start, stop = -before * pitch, (tile.rows + after) * pitch + LANES
    first, last = start - rule.tensor_reach * pitch, stop + rule.tensor_reach * pitch
    if luma and channels == 3:
        for i in range(first - pitch, last + pitch, LANES):
            red, green, blue = load(u + i), load(u + (size + i)), load(u + (2 * size + i))
            store(guide + i, LUMA[0] * red + LUMA[1] * green + LUMA[2] * blue)
        u, channels = guide, 1
    if rule.sharpen:
        for channel in range(channels):
            _sharpen(half, u + channel * size, rule.sharpen, pitch, first, last)
            _sharpen(guide + channel * size, half, rule.sharpen, np.intp(1), first, last)
        u = guide
    _cell_tensor(tensor, u, channels, pitch, first, last - pitch, size)
    for axis in range(1 + rule.faces):
        along, across = (pitch, 1) if axis else (1, pitch)
        extra = axis * (len(rule.along) // 2) * pitch
        for i in range(start - extra, stop + extra, WIDE):
            xx, yy, xy = _smooth(tensor + i, rule.across, across, size)
            store(half + (axis * size + i), xx)
            store(half + ((1 - axis) * size + i), yy)
            store(half + (2 * size + i), xy)
        plane = as_integers(buckets + axis * size)
        _quantise(plane, half, u, channels, rule, along, start, stop, size)


@stage
def _sharpen(result: Pointer, u: Pointer, amount: float, step: int, start: int, stop: int) -> None:
    for i in range(start, stop, LANES):
        centre = load(u + i)
        store(
            result + i,
            centre + amount * (2 * centre - (load(u + (i - step)) + load(u + (i + step)))),
        )


@inline
def _cell_tensor(
    tensor: Pointer, u: Pointer, channels: int, pitch: int, start: int, stop: int, size: int
) -> None:
    for i in range(start, stop, LANES):
        xx = yy = xy = splat(0)
        for channel in range(channels):
            cell = u + (channel * size + i)
            a, b, c, d = load(cell), load(cell + 1), load(cell + pitch), load(cell + (pitch + 1))
            top, bottom, left, right = b - a, d - c, c - a, d - b
            xx += top * top + bottom * bottom
            yy += left * left + right * right
            xy += (top + bottom) * (left + right)
        store(tensor + i, xx * (0.5 / channels))
        store(tensor + (size + i), yy * (0.5 / channels))
        store(tensor + (2 * size + i), xy * (0.25 / channels))


@inline
def _smooth(
    tensor: Pointer, taps: np.ndarray, stride: int, size: int
) -> tuple[Vector, Vector, Vector]:
    cell = tensor + -(len(taps) // 2) * stride
    xx = yy = xy = splat_wide(0)
    for k in range(len(taps)):
        xx += taps[k] * load_wide(cell)
        yy += taps[k] * load_wide(cell + size)
        xy += taps[k] * load_wide(cell + 2 * size)
        cell = cell + stride
    return xx, yy, xy


@inline
def _append_bin(bucket: Vector, value: Vector, edges: np.ndarray) -> Vector:
    """Append a feature's bin to the bucket, as its least significant digit."""
    bucket = bucket * (len(edges) + 1)
    for k in range(len(edges)):
        bucket = where(value > edges[k], bucket + 1, bucket)
    return bucket


@inline
def _quantise(
    buckets: Pointer,
    half: Pointer,
    u: Pointer,
    channels: int,
    rule: PackedRule,
    along: int,
    start: int,
    stop: int,
    size: int,
) -> None:
    strength, coherence, intensity, jump, before, after = rule.edges
    n, mean = rule.n_orientations, 1 / channels
    for i in range(start, stop, WIDE):
        xx, yy, xy = _smooth(half + i, rule.along, along, size)
        gap = sqrt((xx - yy) * (xx - yy) + 4 * xy * xy)
        major, minor = 0.5 * (xx + yy + gap) + TINY, 0.5 * max(xx + yy - gap, 0) + TINY
        bucket = turn = splat_wide(0)
        if n > 1:
            turn = n // 2 - _append_bin(turn, (xx - yy + TINY) / (gap + TINY), rule.cosines)
            turn = where(min(0 - xy, turn) > 0, n - turn, turn)
        if len(jump) + len(before) + len(after):
            own = behind = ahead = splat_wide(0)
            for channel in range(channels):
                p = u + (channel * size + i)
                d = load_wide(p + along) - load_wide(p)
                own += d * d
                behind += d * (load_wide(p) - load_wide(p + -along))
                ahead += d * (load_wide(p + 2 * along) - load_wide(p + along))
            scale = mean / major
            bucket = _append_bin(bucket, ahead * scale, after)
            bucket = _append_bin(bucket, behind * scale, before)
            bucket = _append_bin(bucket, own * scale, jump)
        if len(intensity):
            level = splat_wide(0)
            for channel in range(channels):
                p = u + (channel * size + i)
                level += load_wide(p) + load_wide(p + along * rule.faces)
            bucket = _append_bin(bucket, level * (0.5 * mean), intensity)
        if len(coherence):
            ratio = sqrt(minor / major)
            bucket = _append_bin(bucket, (1 - ratio) / (1 + ratio), coherence)
        store(buckets + i, _append_bin(bucket, major, strength) * n + turn)
