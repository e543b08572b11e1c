"""Filter selection on one tile. `sklearn_blade.backends.features` holds the definition."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sklearn_blade.backends.cpu.simd import (
    LANES,
    WIDE,
    Pointer,
    Vector,
    address,
    count_below,
    load,
    load_wide,
    splat_wide,
    sqrt,
    store,
    where,
)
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
"""Scratch planes that `select_span` needs for the tensor and its half-smoothed copy,
besides one for each channel."""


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
    edges = [*rule.edges, *[np.empty(0)] * (len(FACE_FEATURES) - len(rule.edges))]
    # Restate strength and coherence in terms of the eigenvalues, which saves the square roots.
    ratios = 2 / (1 + np.maximum(edges[1], -0.5, dtype=float)) - 1
    edges[0], edges[1] = edges[0] * abs(edges[0]), -ratios * abs(ratios)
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
def select_span(
    buckets: Pointer,
    u: Pointer,
    channels: int,
    size: int,
    luma: bool,
    rule: PackedRule,
    pitch: int,
    start: int,
    stop: int,
    work: Pointer,
) -> None:
    """Fill one plane of buckets, or two for faces, from ``start`` to ``stop``."""
    tensor, half, guide = work, work + 3 * size, work + WORK_PLANES * size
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
    # A few rows at a time, so that the half-smoothed tensor stays in the nearest cache.
    for band in range(start, stop, 4 * pitch):
        count = min(4 * pitch, stop - band)
        for axis in range(1 + rule.faces):
            down, right = (rule.along, rule.across) if axis else (rule.across, rule.along)
            for i in range(0, count, WIDE):
                xx, yy, xy = _smooth(tensor + (band + i), down, pitch, size)
                store(half + (axis * size + i), xx)
                store(half + ((1 - axis) * size + i), yy)
                store(half + (2 * size + i), xy)
            plane, along = buckets + (axis * size + band), pitch if axis else 1
            _quantise(plane, half, right, u + band, channels, size, rule, along, count)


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
    for i in range(start, stop, WIDE):
        xx = yy = xy = splat_wide(0)
        for channel in range(channels):
            cell = u + (channel * size + i)
            a, b = load_wide(cell), load_wide(cell + 1)
            c, d = load_wide(cell + pitch), load_wide(cell + (pitch + 1))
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
    xx, yy = taps[0] * load_wide(cell), taps[0] * load_wide(cell + size)
    xy = taps[0] * load_wide(cell + 2 * size)
    for k in range(1, len(taps)):
        cell = cell + stride
        xx += taps[k] * load_wide(cell)
        yy += taps[k] * load_wide(cell + size)
        xy += taps[k] * load_wide(cell + 2 * size)
    return xx, yy, xy


@inline
def _add_digit(bucket: Vector, place: int, value: Vector, edges: np.ndarray) -> tuple[Vector, int]:
    if len(edges):
        bucket += place * count_below(address(edges), len(edges), value)
    return bucket, place * (len(edges) + 1)


@inline
def _quantise(
    buckets: Pointer,
    half: Pointer,
    taps: np.ndarray,
    u: Pointer,
    channels: int,
    size: int,
    rule: PackedRule,
    along: int,
    count: int,
) -> None:
    strength, coherence, intensity, jump, before, after = rule.edges
    n, mean = rule.n_orientations, 1 / channels
    for i in range(0, count, WIDE):
        xx, yy, xy = _smooth(half + i, taps, np.intp(1), size)
        gap = sqrt((xx - yy) * (xx - yy) + 4 * xy * xy)
        major = 0.5 * (xx + yy + gap) + TINY
        # The digits of the bucket, from the least significant; ``place`` is the next one's value.
        bucket, place = splat_wide(0), n
        if n > 1:
            cosine = (xx - yy + TINY) / (gap + TINY)
            turn = n // 2 - count_below(address(rule.cosines), n // 2, cosine)
            bucket = where(min(0 - xy, turn) > 0, n - turn, turn)
        bucket, place = _add_digit(bucket, place, major, strength)
        if len(coherence):
            minor = 0.5 * max(xx + yy - gap, 0) + TINY
            bucket, place = _add_digit(bucket, place, (0 - minor) / major, coherence)
        if len(intensity):
            level = splat_wide(0)
            for channel in range(channels):
                p = u + (channel * size + i)
                level += load_wide(p) + load_wide(p + along * rule.faces)
            bucket, place = _add_digit(bucket, place, level * (0.5 * mean), intensity)
        if len(jump) + len(before) + len(after):
            own, behind, ahead = _products(u + i, along)
            for channel in range(1, channels):
                a, b, c = _products(u + (channel * size + i), along)
                own, behind, ahead = own + a, behind + b, ahead + c
            scale = mean / major
            bucket, place = _add_digit(bucket, place, own * scale, jump)
            bucket, place = _add_digit(bucket, place, behind * scale, before)
            bucket, place = _add_digit(bucket, place, ahead * scale, after)
        store(buckets + i, bucket)


@inline
def _products(u: Pointer, along: int) -> tuple[Vector, Vector, Vector]:
    """Multiply the difference across the face by itself, and by those before and after it."""
    near, far = load_wide(u), load_wide(u + along)
    jump = far - near
    return (
        jump * jump,
        jump * (near - load_wide(u + -along)),
        jump * (load_wide(u + 2 * along) - far),
    )
