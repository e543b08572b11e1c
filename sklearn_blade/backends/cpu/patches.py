"""Read a 9x9 patch anywhere in a plane, as vectors in which opposite neighbours share a lane."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sklearn_blade.backends.cpu.simd import LANES, _call, _load, _pick, _vector
from sklearn_blade.backends.warping import MAX_SIZE

_PAIRS = MAX_SIZE**2 // 2


@intrinsic
def read_pairs(_: Any, centre: Any, pitch: Any) -> Any:
    """Return three vectors of the taps before the centre, then three of their opposites.

    Spare lanes hold the centre. Each row is read as a whole vector, beyond the patch's right side.
    """
    result = types.UniTuple(_vector, 6)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (centre, pitch), reach = args, MAX_SIZE // 2
        rows = [
            _load(
                builder, centre, builder.sub(builder.mul(pitch, pitch.type(r)), pitch.type(reach))
            )
            for r in range(-reach, reach + 1)
        ]
        before = [min(k, _PAIRS) for k in range(3 * LANES)]
        taps = [divmod(k, MAX_SIZE) for k in before + [2 * _PAIRS - k for k in before]]
        vectors = [_pick(builder, rows, taps[k : k + LANES]) for k in range(0, len(taps), LANES)]
        return context.make_tuple(builder, result, vectors)

    return result(centre, types.intp), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Add up a vector's lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.vector.reduce.fadd.v{LANES}f32"
        call = _call(builder, name, ir.FloatType(), ir.FloatType()(-0.0), args[0])
        call.fastmath.add("reassoc")
        return call

    return types.float32(value), emit
