"""The fused warp. `sklearn_blade.backends.warping` holds the definition.

Each output pixel blends its bucket's filters into one, in registers, and applies that to every
channel. No term is ever evaluated as an image.
"""

from typing import NamedTuple

import numpy as np

from sklearn_blade.backends import warping
from sklearn_blade.backends.cpu.patches import read_pairs, total
from sklearn_blade.backends.cpu.simd import (
    FLUSH_DENORMALS,
    LANES,
    Pointer,
    Vector,
    address,
    load,
    set_float_mode,
    splat,
    store,
)
from sklearn_blade.backends.cpu.threads import run_together
from sklearn_blade.backends.cpu.tiles import Grid, aligned, make_grid, next_tile
from sklearn_blade.backends.warping import MAX_SIZE, MODES, UNKNOWN_FLOW
from sklearn_blade.compiling import inline, kernel

_EDGE, _CONSTANT, _SYMMETRIC, _WRAP = map(MODES.index, ("edge", "constant", "symmetric", "wrap"))
_TERM = 3 * LANES
"""The floats that one term's weights take up."""
_RUN = 4 * LANES
"""How many pixels are located at a time."""


class _Bank(NamedTuple):
    """Weights on the largest footprint, and the terms that they belong to."""

    weights: np.ndarray
    powers: np.ndarray
    n_odd: int


def warp(
    padded: np.ndarray,
    weights: np.ndarray,
    buckets: np.ndarray,
    flow: np.ndarray,
    order: int,
    mode: str,
    n_threads: int,
) -> np.ndarray:
    """Warp contiguous float32 planes, given contiguous int32 buckets that lie within the bank."""
    (height, width, _), bank = flow.shape, _pack(weights, order)
    margin = (len(buckets) - height) // 2
    # One row more than the footprint needs, for the vectors that overrun it.
    if margin <= MAX_SIZE // 2 or buckets.shape != (height + 2 * margin, width + 2 * margin):
        raise ValueError(f"Planes of shape {padded.shape} lack the margin for flow {flow.shape}.")
    # A broadcast shift stays two numbers.
    vectors = np.require(flow if any(flow.strides[:2]) else flow[:1, :1], requirements="CA")
    vectors = vectors.reshape(-1, 2)
    vectors.flags.writeable = False
    grid, tickets = make_grid(height, width, 0), np.zeros(1, np.int64)
    out = np.empty((len(padded), height, width), np.float32)

    def work() -> None:
        scratch = np.zeros(len(bank.powers) * _RUN, np.float32), np.empty(_RUN, np.int64)
        _warp(grid, tickets, *scratch, padded, bank, buckets, vectors, MODES.index(mode), out)

    run_together(work, min(n_threads, grid.n_tiles))
    return out


def _pack(weights: np.ndarray, order: int) -> _Bank:
    powers, (count, _, n_pairs) = warping.powers(order), weights.shape
    rows, columns = (warping.pair_offsets(warping.footprint_size(n_pairs)) + MAX_SIZE // 2).T
    packed = aligned(count * len(powers) * _TERM).reshape(count, len(powers), _TERM)
    packed[:] = 0
    packed[..., rows * MAX_SIZE + columns] = weights
    return _Bank(packed, powers, warping.count_odd(order))


@kernel
def _warp(
    grid: Grid,
    tickets: np.ndarray,
    scratch: np.ndarray,
    sources: np.ndarray,
    padded: np.ndarray,
    bank: _Bank,
    buckets: np.ndarray,
    flow: np.ndarray,
    mode: int,
    out: np.ndarray,
) -> None:
    float_mode = set_float_mode(FLUSH_DENORMALS)
    terms, pitch, step = address(scratch), padded.shape[2], 2 * (len(flow) > 1)
    margin = (pitch - grid.width) // 2
    tile = next_tile(grid, tickets)
    while tile.rows > 0:
        for y in range(tile.top, tile.top + tile.rows):
            for left in range(tile.left, tile.left + tile.columns, _RUN):
                count, first = min(_RUN, tile.left + tile.columns - left), y * grid.width + left
                for i in range(count):
                    vector = address(flow) + (first + i) * step
                    column, terms[i] = _locate(left + i, vector[0], grid.width, mode)
                    row, terms[_RUN + i] = _locate(y, vector[1], grid.height, mode)
                    sources[i] = (row + margin) * pitch + column + margin
                _raise_to_powers(terms, bank.powers)
                for i in range(count):
                    _sample(out, first + i, padded, sources[i], bank, buckets, terms + i)
        tile = next_tile(grid, tickets)
    set_float_mode(float_mode)


@inline
def _locate(index: int, flow: float, size: int, mode: int) -> tuple[int, float]:
    if not abs(flow) <= UNKNOWN_FLOW:
        return 0, np.nan
    whole = np.rint(flow)
    source, fraction = index + int(whole), flow - whole
    if 0 <= source < size:
        return source, fraction
    if mode in (_EDGE, _CONSTANT):
        return min(max(source, 0), size - 1), 0.0 if mode == _EDGE else np.nan
    period = size if mode == _WRAP else 2 * size if mode == _SYMMETRIC else max(2 * size - 2, 1)
    source %= period
    if source < size:
        return source, fraction
    return period - (mode == _SYMMETRIC) - source, -fraction


@inline
def _raise_to_powers(terms: Pointer, powers: np.ndarray) -> None:
    """Fill a run for each term from the first two, which are ``dx`` and ``dy``."""
    for t in range(2, len(powers)):
        for i in range(0, _RUN, LANES):
            product = splat(1)
            for axis in range(2):
                for _ in range(powers[t, axis]):
                    product = product * load(terms + (axis * _RUN + i))
            store(terms + (t * _RUN + i), product)


@inline
def _blend(weights: Pointer, terms: Pointer, start: int, stop: int) -> tuple[Vector, ...]:
    a = b = c = splat(0)
    for t in range(start, stop):
        row, term = weights + t * _TERM, terms[t * _RUN]
        a += term * load(row)
        b += term * load(row + LANES)
        c += term * load(row + 2 * LANES)
    return a, b, c


@inline
def _sample(
    out: np.ndarray,
    place: int,
    padded: np.ndarray,
    source: int,
    bank: _Bank,
    buckets: np.ndarray,
    terms: Pointer,
) -> None:
    n_terms = len(bank.powers)
    weights = address(bank.weights) + address(buckets)[source] * n_terms * _TERM
    odd, even = _blend(weights, terms, 0, bank.n_odd), _blend(weights, terms, bank.n_odd, n_terms)
    centre, result = address(padded) + source, address(out) + place
    for _ in range(len(padded)):
        u, taps = centre[0], read_pairs(centre, padded.shape[2])
        change = _weigh(odd[0], even[0], taps[0] - u, taps[3] - u)
        change += _weigh(odd[1], even[1], taps[1] - u, taps[4] - u)
        change += _weigh(odd[2], even[2], taps[2] - u, taps[5] - u)
        result[0] = u + total(change)
        centre, result = centre + buckets.size, result + out.shape[1] * out.shape[2]


@inline
def _weigh(odd: Vector, even: Vector, ahead: Vector, behind: Vector) -> Vector:
    return odd * (ahead - behind) + even * (ahead + behind)
