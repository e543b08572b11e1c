"""Fetch each pixel's own filter, for a vector of pixels at a time.

A bank holds each filter's taps side by side, but vector arithmetic wants one tap of sixteen
pixels side by side. So eight taps are read for each pixel, and transposed in registers. That is
several times faster than a processor's gather instruction.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sklearn_blade.backends.cpu.emit import INT, LANES, Lanes, floats, plain, read, shuffle, write

GROUP = 8
"""How many taps are moved at a time."""

_PAIRS = [(x, x + 4) for x in (0, 1, 2, 3, 8, 9, 10, 11)]
"""The two pixels whose taps share a vector before transposing."""


def _place(builder: Any, table: Any, size: int, buckets: Any, x: int) -> Any:
    bucket = builder.zext(read(builder, buckets, INT(x), INT), ir.IntType(64))
    return builder.gep(table, [builder.mul(bucket, bucket.type(size))])


def _taps(builder: Any, table: Any, buckets: Any, x: int, count: int) -> Any:
    return read(builder, _place(builder, table, GROUP, buckets, x), INT(0), floats(count))


def _join(builder: Any, a: Any, b: Any) -> Any:
    return shuffle(builder, a, b, list(range(2 * a.type.count)))


def _mix(builder: Any, a: Any, b: Any, picks: tuple[int, ...]) -> Any:
    """Shuffle within each four lanes; picks 0 to 3 are from ``a``, and 4 to 7 from ``b``."""
    lanes = [start + pick % 4 + pick // 4 * LANES for start in range(0, LANES, 4) for pick in picks]
    return shuffle(builder, a, b, lanes)


def _quarters(builder: Any, a: Any, b: Any, picks: tuple[int, ...]) -> Any:
    """Shuffle whole fours of lanes; picks 0 to 3 are from ``a``, and 4 to 7 from ``b``."""
    return shuffle(builder, a, b, [4 * pick + lane for pick in picks for lane in range(4)])


def _transpose_fours(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose each 4x4 block of four vectors."""
    a, b, c, d = rows
    return [
        _mix(builder, _mix(builder, a, b, zipped), _mix(builder, c, d, zipped), half)
        for zipped in ((0, 4, 1, 5), (2, 6, 3, 7))
        for half in ((0, 1, 4, 5), (2, 3, 6, 7))
    ]


@intrinsic
def lookup(_: Any, table: Any, buckets: Any) -> Any:
    """Return the vector whose lane ``x`` is ``table[buckets[x]]``."""

    def build(builder: Any, table: Any, buckets: Any) -> Any:
        result = ir.Constant(floats(), ir.Undefined)
        for x in range(LANES):
            value = builder.load(_place(builder, table, 1, buckets, x))
            result = builder.insert_element(result, value, INT(x))
        return result

    return Lanes()(table, buckets), plain(build)


@intrinsic
def lookup_group(_: Any, table: Any, buckets: Any) -> Any:
    """Return `GROUP` vectors: lane ``x`` of vector ``k`` is ``table[buckets[x], k]``."""
    result = types.UniTuple(Lanes(), GROUP)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table, buckets = args
        rows = [
            _join(builder, *(_taps(builder, table, buckets, x, GROUP) for x in pair))
            for pair in _PAIRS
        ]
        left, right = _transpose_fours(builder, rows[:4]), _transpose_fours(builder, rows[4:])
        vectors = [
            _quarters(builder, a, b, picks)
            for picks in ((0, 2, 4, 6), (1, 3, 5, 7))
            for a, b in zip(left, right, strict=True)
        ]
        return context.make_tuple(builder, result, vectors)

    return result(table, buckets), emit


@intrinsic
def lookup_half_group(_: Any, table: Any, buckets: Any) -> Any:
    """Return the first four vectors of `lookup_group`, for little more than half its cost."""
    result = types.UniTuple(Lanes(), 4)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table, buckets = args
        taps = [_taps(builder, table, buckets, x, 4) for x in range(LANES)]
        rows = [
            _join(builder, _join(builder, a, b), _join(builder, c, d))
            for a, b, c, d in (taps[x::4] for x in range(4))
        ]
        return context.make_tuple(builder, result, _transpose_fours(builder, rows))

    return result(table, buckets), emit


@intrinsic
def add_to_group(_: Any, table: Any, buckets: Any, values: Any) -> Any:
    """Apply the adjoint of `lookup_group` to `GROUP` consecutive vectors, adding to the table."""

    def build(builder: Any, table: Any, buckets: Any, values: Any) -> None:
        vectors = [read(builder, values, INT(k * LANES), floats()) for k in range(GROUP)]
        rows = []
        for picks in ((0, 4, 1, 5), (2, 6, 3, 7)):
            mixed = [_quarters(builder, vectors[k], vectors[k + 4], picks) for k in range(4)]
            rows += _transpose_fours(builder, mixed)
        for row, pair in zip(rows, _PAIRS, strict=True):
            for start, x in zip((0, GROUP), pair, strict=True):
                place = _place(builder, table, GROUP, buckets, x)
                part = shuffle(builder, row, row, list(range(start, start + GROUP)))
                write(builder, place, builder.fadd(read(builder, place, INT(0), part.type), part))

    return types.void(table, buckets, values), plain(build)
