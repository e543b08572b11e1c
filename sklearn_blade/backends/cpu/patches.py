"""The two vector operations that only warping needs."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from sklearn_blade.backends.cpu.simd import _INT, LANES, _load, _pick, _shuffle, _vector
from sklearn_blade.backends.warping import REACH, pair_offsets

# Grouped so that each vector draws on few rows, since each row costs a shuffle.
_OFFSETS = pair_offsets(2 * REACH + 1).tolist()
PAIR_LANES = [pair for pair in _OFFSETS if pair[0] in (-2, -1)]
PAIR_LANES += [pair for pair in _OFFSETS if pair not in PAIR_LANES]
"""The offset that each lane of two vectors holds."""


@intrinsic
def read_pairs(_: Any, centre: Any, pitch: Any) -> Any:
    """Return two vectors of the taps in `PAIR_LANES`, then two of their opposites.

    Spare lanes hold the centre. Each row is read as a whole vector, beyond the patch's right side.
    """
    result = types.UniTuple(_vector, 4)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        corner, pitch = builder.gep(args[0], [_INT(-REACH)]), args[1]
        starts = [builder.mul(pitch, pitch.type(row)) for row in range(-REACH, REACH + 1)]
        rows = [_load(builder, corner, start) for start in starts]
        offsets = PAIR_LANES + [[0, 0]] * (2 * LANES - len(PAIR_LANES))
        taps = [(REACH + sign * i, REACH + sign * j) for sign in (1, -1) for i, j in offsets]
        vectors = [_pick(builder, rows, taps[k : k + LANES]) for k in range(0, len(taps), LANES)]
        return context.make_tuple(builder, result, vectors)

    return result(centre, types.intp), emit


@intrinsic
def totals(_: Any, vectors: Any) -> Any:
    """Add up the lanes of each of sixteen consecutive vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [_load(builder, args[0], _INT(k * LANES)) for k in range(LANES)]
        even, odd = (list(range(start, 2 * LANES, 2)) for start in (0, 1))
        while len(parts) > 1:
            parts = [
                builder.fadd(_shuffle(builder, a, b, even), _shuffle(builder, a, b, odd))
                for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        return parts[0]

    return _vector(vectors), emit
