"""Filter selection on one tile. `sklearn_blade.backends.features` holds the definition."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sklearn_blade.backends.cpu.simd import (
    LANES,
    Pointer,
    Vector,
    as_integers,
    load,
    splat,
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
)
from sklearn_blade.compiling import inline, stage

WORK_PLANES = 7
"""Scratch planes that `select_tile` needs: the tensor, its half-smoothed copy, and luma."""


class PackedRule(NamedTuple):
    """A selection rule as the kernels read it."""

    faces: bool
    reach: int
    n_orientations: int
    across: np.ndarray
    along: np.ndarray
    cosines: np.ndarray
    edges: tuple[np.ndarray, ...]


@lru_cache(maxsize=64)
def pack_rule(rule: Rule) -> PackedRule:
    """Work out a rule's Gaussians and thresholds."""
    edges = [*rule.edges, *[()] * (len(FACE_FEATURES) - len(rule.edges))]
    return PackedRule(
        rule.faces,
        selection_reach(rule.rho, faces=rule.faces),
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
    """Fill one plane of buckets, or two for faces, on the tile widened by some rows."""
    pitch = tile.pitch
    # Filtering may overrun the last row by a vector, and must find valid buckets there.
    start, stop, margin = -before * pitch, (tile.rows + after) * pitch + LANES, rule.reach * pitch
    tensor, half = work, work + 3 * size
    if luma and channels == 3:
        grey = work + 6 * size
        for i in range(start - margin, stop + margin, LANES):
            red, green, blue = load(u + i), load(u + (size + i)), load(u + (2 * size + i))
            store(grey + i, LUMA[0] * red + LUMA[1] * green + LUMA[2] * blue)
        u, channels = grey, 1
    _cell_tensor(tensor, u, channels, pitch, start - margin, stop + margin - pitch, size)
    for axis in range(1 + rule.faces):
        along, across = (pitch, 1) if axis else (1, pitch)
        extra = axis * (len(rule.along) // 2) * pitch
        for i in range(start - extra, stop + extra, LANES):
            xx, yy, xy = _smooth(tensor + i, rule.across, across, size)
            store(half + i, yy if axis else xx)
            store(half + (size + i), xx if axis else yy)
            store(half + (2 * size + i), xy)
        plane = as_integers(buckets + axis * size)
        _quantise(plane, half, u, channels, rule, along, across, start, stop, size)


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
    xx = yy = xy = splat(0)
    for k in range(len(taps)):
        xx += taps[k] * load(cell)
        yy += taps[k] * load(cell + size)
        xy += taps[k] * load(cell + 2 * size)
        cell = cell + stride
    return xx, yy, xy


@inline
def _count(value: Vector, edges: np.ndarray, bucket: Vector) -> Vector:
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
    across: int,
    start: int,
    stop: int,
    size: int,
) -> None:
    strength, coherence, intensity, jump, before, after, above, below = rule.edges
    n, mean = rule.n_orientations, 1 / channels
    for i in range(start, stop, LANES):
        xx, yy, xy = _smooth(half + i, rule.along, along, size)
        gap = sqrt((xx - yy) * (xx - yy) + 4 * xy * xy)
        major = 0.5 * (xx + yy + gap) + TINY
        root = sqrt(major)
        bucket = splat(0)
        if rule.faces:
            own = behind = ahead = up = down = splat(0)
            for channel in range(channels):
                p = u + (channel * size + i)
                d = load(p + along) - load(p)
                own += d * d
                behind += d * (load(p) - load(p + -along))
                ahead += d * (load(p + 2 * along) - load(p + along))
                up += d * (load(p + (along - across)) - load(p + -across))
                down += d * (load(p + (along + across)) - load(p + across))
            scale = mean / major
            bucket = _count(down * scale, below, bucket)
            bucket = _count(up * scale, above, bucket)
            bucket = _count(ahead * scale, after, bucket)
            bucket = _count(behind * scale, before, bucket)
            bucket = _count(own * scale, jump, bucket)
        if len(intensity):
            level = splat(0)
            for channel in range(channels):
                p = u + (channel * size + i)
                level += load(p) + load(p + along * rule.faces)
            bucket = _count(level * (0.5 * mean), intensity, bucket)
        if len(coherence):
            minor = sqrt(0.5 * max(xx + yy - gap, 0) + TINY)
            bucket = _count((root - minor) / (root + minor), coherence, bucket)
        bucket = _count(root, strength, bucket)
        turn = n // 2 - _count((xx - yy + TINY) / (gap + TINY), rule.cosines, splat(0))
        turn = where(min(0 - xy, turn) > 0, n - turn, turn)
        store(buckets + i, bucket * n + turn)
