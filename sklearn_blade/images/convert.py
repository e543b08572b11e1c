"""Convert between an image's own values and float32 planes, with no image-sized temporaries."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, module_of, on_device

_BLOCK_SIZE = 1 << 17


def row_blocks(channels: Array) -> Iterator[slice]:
    """Cut (channels, height, width) into runs of rows that stay in the processor's cache."""
    n_channels, height, width = channels.shape
    step = height if on_device(channels) else max(1, _BLOCK_SIZE // (n_channels * width))
    return (slice(start, start + step) for start in range(0, height, step))


@dataclass(frozen=True)
class Units:
    """The map ``(value - low) / span`` from an image's values to planes, and its inverse.

    Both sides are indexed (channel, row, column); the image side may have any strides.
    """

    dtype: np.dtype
    low: float
    span: float

    @property
    def _single_precision(self) -> bool:
        """Whether float32 arithmetic takes every value to a plane and back unchanged."""
        if self.low != 0 or not np.can_cast(self.dtype, np.float32):
            return False
        return self.span == 1 or (self.dtype.kind != "f" and 1 <= self.span <= 65535)

    @property
    def _work_dtype(self) -> type:
        return np.float32 if self._single_precision else np.float64

    def to_planes(self, channels: Array) -> Array:
        """Return C-contiguous float32 planes: the argument itself if it is that already."""
        if self.low == 0 and self.span == 1 and _is_kernel_ready(channels):
            return channels
        planes = module_of(channels).empty(channels.shape, np.float32)
        for rows in row_blocks(channels):
            planes[:, rows] = self._scaled(channels[:, rows])
        return planes

    def from_planes(
        self,
        planes: Array,
        out: Array,
        *,
        original: Array | None = None,
        bounds: list[tuple[Any, Any]] | None = None,
    ) -> None:
        """Write planes to ``out``, rounding and saturating integers.

        Pixels that equal the planes of ``original`` get its exact values, and each channel is
        kept within its pair of ``bounds``.
        """
        xp = module_of(out)
        for rows in row_blocks(planes):
            for index in range(len(planes)):
                block, target = planes[index, rows], out[index, rows]
                target[...] = self._unscaled(block)
                if bounds is not None:
                    xp.clip(target, *map(self.dtype.type, bounds[index]), out=target)
                if original is not None and not self._single_precision:
                    before = original[index, rows]
                    xp.copyto(target, before, where=self._scaled(before) == block)

    def _scaled(self, values: Array) -> Array:
        scaled = values.astype(self._work_dtype, order="C")
        if self.low != 0:
            scaled -= self.low
        if self.span != 1:
            scaled /= self.span
        return scaled.astype(np.float32, copy=False)

    def _unscaled(self, block: Array) -> Array:
        xp = module_of(block)
        if self.dtype.kind == "f" and self.low == 0 and self.span == 1:
            return block
        values = block.astype(self._work_dtype)
        values *= self.span
        if self.low != 0:
            values += self.low
        if self.dtype.kind != "f":
            xp.clip(xp.rint(values, out=values), *_saturation(self.dtype), out=values)
        return values


def _saturation(dtype: np.dtype) -> tuple[float, float]:
    """Return the least and greatest floats that fit an integer or boolean type."""
    if dtype.kind == "b":
        return 0.0, 1.0
    info = np.iinfo(dtype)
    top = float(info.max)
    return float(info.min), top if top <= info.max else float(np.nextafter(top, 0))


def _is_kernel_ready(array: Array) -> bool:
    if array.dtype != np.float32 or not array.flags.c_contiguous:
        return False
    # Numba would compile every kernel again for read-only or unaligned arrays.
    return on_device(array) or (array.flags.writeable and array.flags.aligned)
