"""Sixteen floats at a time, for Numba. All the LLVM in the package is here.

LLVM lowers these vectors to whatever the processor has. With them a kernel reads like scalar
code, and is sure to be vectorised: ``load(pointer + i)`` gives a vector, which takes part in
arithmetic and comparisons with other vectors and with scalars. Nothing checks bounds.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
WIDE = 4 * LANES
"""Lanes in a wide vector, which spreads the cost of a short inner loop over more pixels."""
Pointer: TypeAlias = Any
Vector: TypeAlias = Any

_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_FUSE = ("contract",)
_X86 = platform.machine().lower() in ("x86_64", "amd64")


class _Lanes(types.Type):
    """The Numba type of a vector of floats, or of the mask that comparing them gives."""

    def __init__(self, count: int, *, mask: bool = False) -> None:
        super().__init__(f"{'bool' if mask else 'float32'}x{count}")
        self.count, self.mask = count, mask


_vector = _Lanes(LANES)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        lane = ir.IntType(1) if kind.mask else ir.FloatType()
        super().__init__(manager, kind, ir.VectorType(lane, kind.count))


def _count(*kinds: Any) -> int:
    """Return the number of lanes in the vectors among some types, or 0 if there are none."""
    return max((kind.count for kind in kinds if isinstance(kind, _Lanes)), default=0)


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes))


def _broadcast(builder: Any, scalar: Any, count: int = LANES) -> Any:
    first = builder.insert_element(ir.Constant(_FLOATS, ir.Undefined), scalar, _INT(0))
    return _shuffle(builder, first, first, [0] * count)


def _load(builder: Any, pointer: Any, offset: Any = None, kind: Any = _FLOATS) -> Any:
    place = pointer if offset is None else builder.gep(pointer, [offset])
    return builder.load(builder.bitcast(place, kind.as_pointer()), align=4)


def _store(builder: Any, pointer: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=4)


def _call(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    kind = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _emitter(build: Callable) -> Callable:
    """Adapt ``build(builder, *arguments)`` to Numba's lowering."""
    return lambda context, builder, signature, args: build(builder, *args)


def _lanewise(build: Callable) -> Callable:
    """Like `_emitter`, but broadcast the scalar arguments first."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = _count(signature.return_type, *signature.args) or LANES
        values = [
            _broadcast(builder, context.cast(builder, value, kind, types.float32), count)
            if isinstance(kind, types.Number)
            else value
            for value, kind in zip(args, signature.args, strict=True)
        ]
        return build(builder, *values)

    return emit


def _define(function: Callable, build: Callable, *, mask: bool = False) -> None:
    """Extend a binary operator or builtin to vectors."""

    def result(a: Any, b: Any) -> _Lanes | None:
        return _Lanes(_count(a, b), mask=mask) if _count(a, b) else None

    type_callable(function)(lambda _: result)
    for kinds in [(_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)]:
        lower_builtin(function, *kinds)(_lanewise(build))


_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_define(operator.iadd, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), mask=True)
_define(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), mask=True)
_define(min, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_define(max, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@type_callable(operator.add)
def _type_pointer_sum(_: Any) -> Callable:
    return lambda a, b: (
        a if isinstance(a, types.CPointer) and isinstance(b, types.Integer) else None
    )


@lower_builtin(operator.add, types.CPointer, types.Integer)
def _pointer_sum(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(args[0], [args[1]])


@intrinsic
def address(_: Any, array: Any) -> Any:
    """Return a pointer to a contiguous array's first element."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def as_integers(_: Any, pointer: Any) -> Any:
    """View float32 memory as int32."""
    emit = _emitter(lambda builder, pointer: builder.bitcast(pointer, _INT.as_pointer()))
    return types.CPointer(types.int32)(pointer), emit


@intrinsic
def copy(_: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy ``count`` four-byte values."""
    emit = _emitter(lambda builder, *args: cgutils.raw_memcpy(builder, *args, 4))
    return types.void(target, source, types.intp), emit


def _sources(count: int) -> tuple[Any, Any]:
    @intrinsic
    def load(_: Any, pointer: Any) -> Any:
        kind = ir.VectorType(ir.FloatType(), count)
        return _Lanes(count)(pointer), _emitter(lambda builder, p: _load(builder, p, None, kind))

    @intrinsic
    def splat(_: Any, value: Any) -> Any:
        return _Lanes(count)(value), _lanewise(lambda builder, lanes: lanes)

    return load, splat


# Read a vector from a pointer, or repeat a scalar.
load, splat = _sources(LANES)
load_wide, splat_wide = _sources(WIDE)


@intrinsic
def store(_: Any, pointer: Any, value: Any) -> Any:
    """Write a vector, truncating it if the pointer is to int32."""

    def build(builder: Any, place: Any, lanes: Any) -> None:
        if pointer.dtype == types.int32:
            lanes = builder.fptosi(lanes, ir.VectorType(_INT, lanes.type.count))
        _store(builder, place, lanes)

    return types.void(pointer, value), _lanewise(build)


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    """Choose lane by lane."""
    emit = _lanewise(lambda builder, *args: builder.select(*args))
    return _Lanes(mask.count)(mask, a, b), emit


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """Take square roots."""
    name = f"llvm.sqrt.v{value.count}f32"
    return value(value), _emitter(lambda builder, lanes: _call(builder, name, lanes.type, lanes))


def _for_each_count(builder: Any, count: Any, build: Callable[[int], None]) -> None:
    """Emit ``build(n)`` for each n that `interleave` supports, and run the one that matches."""
    done = builder.append_basic_block()
    switch = builder.switch(count, done)
    for n in range(SHUFFLED_ROWS[0], SHUFFLED_ROWS[1] + 1):
        block = builder.append_basic_block()
        switch.add_case(n, block)
        builder.position_at_end(block)
        build(n)
        builder.branch(done)
    builder.position_at_end(done)


def _pick(builder: Any, sources: list[Any], wanted: list[tuple[int, int]]) -> Any:
    """Assemble a vector from ``(source, lane)`` pairs."""
    result = ir.Constant(_FLOATS, ir.Undefined)
    for k, source in enumerate(sources):
        lanes = [LANES + lane if home == k else i for i, (home, lane) in enumerate(wanted)]
        result = _shuffle(builder, result, source, lanes)
    return result


SHUFFLED_ROWS = (3, 8)
"""The least and the most rows that `interleave` and `add_deinterleaved` handle."""


@intrinsic
def interleave(_: Any, strip: Any, rows: Any, pitch: Any, count: Any) -> Any:
    """Set ``strip[x * count + r] = rows[r * pitch + x]`` for one vector of ``x``."""

    def build(builder: Any, strip: Any, rows: Any, pitch: Any, count: Any) -> None:
        def case(n: int) -> None:
            lines = [_load(builder, rows, builder.mul(pitch, pitch.type(r))) for r in range(n)]
            for start in range(0, n * LANES, LANES):
                wanted = [(i % n, i // n) for i in range(start, start + LANES)]
                _store(builder, builder.gep(strip, [_INT(start)]), _pick(builder, lines, wanted))

        _for_each_count(builder, count, case)

    return types.void(strip, rows, types.intp, types.intp), _emitter(build)


@intrinsic
def add_deinterleaved(_: Any, strip: Any, rows: Any, pitch: Any, count: Any) -> Any:
    """Apply the adjoint of `interleave`, adding to ``rows``."""

    def build(builder: Any, strip: Any, rows: Any, pitch: Any, count: Any) -> None:
        def case(n: int) -> None:
            parts = [_load(builder, strip, _INT(k * LANES)) for k in range(n)]
            for r in range(n):
                line = _pick(builder, parts, [divmod(x * n + r, LANES) for x in range(LANES)])
                place = builder.gep(rows, [builder.mul(pitch, pitch.type(r))])
                _store(builder, place, builder.fadd(_load(builder, place), line))

        _for_each_count(builder, count, case)

    return types.void(strip, rows, types.intp, types.intp), _emitter(build)


def _dot_products(n_vectors: int) -> Any:
    @intrinsic
    def dots(
        _: Any, bank: Any, size: Any, buckets: Any, strip: Any, step: Any, centre: Any, mask: Any
    ) -> Any:
        def build(builder: Any, *args: Any) -> Any:
            bank, size, buckets, strip, step, centre, mask = args

            def products(x: int) -> Any:
                bucket = builder.zext(_load(builder, buckets, _INT(x), _INT), size.type)
                taps = builder.gep(bank, [builder.mul(bucket, size)])
                patch = builder.gep(strip, [builder.mul(step, step.type(x))])
                pixel = _broadcast(builder, _load(builder, centre, _INT(x), ir.FloatType()))
                total = None
                for at in map(_INT, range(0, n_vectors * LANES, LANES)):
                    level = builder.fmul(pixel, _load(builder, mask, at), flags=_FUSE)
                    term = builder.fsub(_load(builder, patch, at), level, flags=_FUSE)
                    term = builder.fmul(_load(builder, taps, at), term, flags=_FUSE)
                    total = term if total is None else builder.fadd(total, term, flags=_FUSE)
                return total

            # Each level halves two vectors into one, so that lane x ends with the sum for x.
            def fold(x: int, gap: int) -> Any:
                if gap == LANES:
                    return products(x)
                a, b = fold(x, 2 * gap), fold(x + gap, 2 * gap)
                low = [LANES + i - gap if i & gap else i for i in range(LANES)]
                high = [i + gap for i in low]
                return builder.fadd(_shuffle(builder, a, b, low), _shuffle(builder, a, b, high))

            return fold(0, 1)

        signature = _vector(bank, types.intp, buckets, strip, types.intp, centre, mask)
        return signature, _emitter(build)

    return dots


# Lane x is bank[buckets[x] * size :] . (strip[x * step :] - centre[x] * mask), over 16 or 32 taps.
dots16, dots32 = _dot_products(1), _dot_products(2)


@intrinsic
def take_ticket(_: Any, counter: Any) -> Any:
    """Atomically add one to an int64, and return its old value."""
    emit = _emitter(lambda builder, p: builder.atomic_rmw("add", p, ir.IntType(64)(1), "monotonic"))
    return types.int64(counter), emit


@intrinsic
def set_float_mode(_: Any, mode: Any) -> Any:
    """Set this thread's x86 floating-point mode, and return the old one."""

    def build(builder: Any, mode: Any) -> Any:
        if not _X86:
            return mode
        slot = cgutils.alloca_once(builder, _INT)
        _call(
            builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), builder.bitcast(slot, cgutils.voidptr_t)
        )
        old = builder.load(slot)
        builder.store(mode, slot)
        _call(
            builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), builder.bitcast(slot, cgutils.voidptr_t)
        )
        return old

    return types.int32(types.int32), _emitter(build)


FLUSH_DENORMALS = 0x9FC0
"""A mode that treats denormals as zero. Flat areas breed them, and they are slow on x86."""
