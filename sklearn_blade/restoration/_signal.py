"""Linear filtering over the last two axes, with fast paths on the host."""

from typing import Any

import numpy as np

from ..arrays import Array, module_of, on_device

Margins = tuple[tuple[int, int], tuple[int, int]]
"""Pixels before and after the rows, then before and after the columns."""


def inner(a: Array, b: Array) -> Array:
    """Return the inner product as a 0-d array. BLAS would make it depend on the thread count."""
    return (a * b).sum(axis=-1).sum(dtype=np.float64)


def pad(u: Array, margins: Margins, mode: str = "symmetric") -> Array:
    """Extend the last two axes."""
    if not np.any(margins):
        return u
    return module_of(u).pad(u, ((0, 0),) * (u.ndim - 2) + margins, mode=mode)


def fold(u: Array, margins: Margins) -> Array:
    """Apply the adjoint of a symmetric `pad`, overwriting ``u``."""
    for before, after in margins:
        size = u.shape[-2] - before - after
        for index in (*range(before), *range(before + size, u.shape[-2])):
            phase = (index - before) % (2 * size)
            u[..., before + min(phase, 2 * size - 1 - phase), :] += u[..., index, :]
        u = u[..., before : before + size, :].swapaxes(-1, -2)
    return u


def correlate(u: Array, kernel: np.ndarray) -> Array:
    """Correlate with a host kernel, at the positions where all of it lies inside."""
    (height, width), (rows, columns) = u.shape[-2:], kernel.shape
    if on_device(u):
        xp = module_of(u)
        response = xp.fft.rfft2(xp.asarray(kernel[::-1, ::-1], u.dtype), (height, width))
        return irfft2(rfft2(u) * response, (height, width))[..., rows - 1 :, columns - 1 :]
    import cv2

    # A kernel of rank one is the product of its marginals.
    down, across = kernel.sum(axis=1), kernel.sum(axis=0) / kernel.sum()
    separable = np.allclose(np.outer(down, across), kernel, rtol=0, atol=1e-15)
    u, result = np.ascontiguousarray(u), np.empty(u.shape, u.dtype)
    for index in np.ndindex(u.shape[:-2]):
        if separable:
            cv2.sepFilter2D(u[index], -1, across, down, result[index], (0, 0))
        else:
            cv2.filter2D(u[index], -1, kernel, result[index], (0, 0))
    return result[..., : height - rows + 1, : width - columns + 1]


def decimate(u: Array, taps: np.ndarray, factor: int) -> Array:
    """Filter both axes with taps centred on each block of pixels, mirroring the borders."""
    reach = (len(taps) - factor) // 2
    for _ in range(2):
        size, u = u.shape[-2], pad(u, ((reach, reach), (0, 0)))
        total = float(taps[0]) * u[..., :size:factor, :]
        for offset, tap in enumerate(taps[1:].tolist(), 1):
            total += tap * u[..., offset : offset + size : factor, :]
        u = total.swapaxes(-1, -2)
    return u


def spread(u: Array, taps: np.ndarray, factor: int) -> Array:
    """Apply the adjoint of `decimate`. The taps must be symmetric."""
    xp, reach = module_of(u), (len(taps) - factor) // 2
    margin = -(-reach // factor)
    for _ in range(2):
        *others, width, size = u.shape
        u = pad(xp.ascontiguousarray(u.swapaxes(-1, -2)), ((margin, margin), (0, 0)))
        result = xp.zeros((*others, size * factor, width), u.dtype)
        for offset, tap in enumerate(taps.tolist(), -reach):
            block, phase = divmod(offset, factor)
            result[..., phase::factor, :] += tap * u[..., margin - block :, :][..., :size, :]
        u = result
    return u


def coarse_response(
    first: np.ndarray, second: np.ndarray, factor: int, shape: tuple[int, ...]
) -> np.ndarray:
    """Return what `spread` by some taps, then `decimate` by others, does to each cosine."""
    both = np.convolve(first, second)
    lags = np.arange(len(both)) - len(both) // 2
    both, lags = both[lags % factor == 0], lags[lags % factor == 0] // factor
    rows, columns = (
        (np.cos(np.outer(np.arange(size) * np.pi / size, lags)) * both).sum(axis=1)
        for size in shape[-2:]
    )
    return np.outer(rows, columns).astype(np.float32)


def scale_cosines(u: Array, gains: Array) -> Array:
    """Multiply the cosine transform by gains: a symmetric filter with mirrored borders."""
    if not on_device(u):
        from scipy.fft import dctn, idctn

        return idctn(dctn(u, axes=(-2, -1)) * gains, axes=(-2, -1), overwrite_x=True)
    xp, (height, width) = module_of(u), u.shape[-2:]
    gains = pad(gains, ((0, 1), (0, 1)), "constant")
    gains = xp.concatenate([gains, gains[..., height - 1 : 0 : -1, :]], axis=-2)
    spectrum = rfft2(pad(u, ((0, height), (0, width)))) * gains
    return irfft2(spectrum, (2 * height, 2 * width))[..., :height, :width]


def rfft2(u: Array, n_threads: int = 1) -> Array:
    """Transform the last two axes."""
    module, options = _fft_for(u, n_threads)
    return module.rfft2(u, **options)


def irfft2(spectrum: Array, shape: tuple[int, ...], n_threads: int = 1) -> Array:
    """Undo `rfft2`."""
    module, options = _fft_for(spectrum, n_threads)
    return module.irfft2(spectrum, shape[-2:], **options)


def _fft_for(array: Array, n_threads: int) -> tuple[Any, dict[str, int]]:
    if on_device(array):
        return module_of(array).fft, {}
    import scipy.fft

    return scipy.fft, {"workers": n_threads}
