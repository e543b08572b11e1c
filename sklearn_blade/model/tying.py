"""Find the taps of a bank that its symmetries make equal."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

Reflection: TypeAlias = tuple[np.ndarray, np.ndarray]
"""Orders of buckets and taps that leave a symmetric ``(K, h w)`` bank as it is."""


class Tying(NamedTuple):
    """``bank[kept]`` are the distinct filters, and ``bank[kept].ravel()[places]`` is the bank."""

    kept: np.ndarray
    places: np.ndarray


def tie(reflections: Sequence[Reflection], n_buckets: int, n_taps: int) -> Tying:
    """Point each tap at the first of those that the reflections can move it to."""
    first = np.arange(n_buckets * n_taps).reshape(n_buckets, n_taps)
    settled = None
    while not np.array_equal(first, settled):  # type: ignore[arg-type]
        settled = first
        for buckets, taps in reflections:
            first = np.minimum(first, first.take(buckets, axis=0).take(taps, axis=1))
    kept, rank = np.unique(first[:, 0] // n_taps, return_inverse=True)
    return Tying(kept, rank[:, None] * n_taps + first % n_taps)
