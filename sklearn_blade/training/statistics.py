"""What the patches in each bucket look like. This is the metric of both stages of training."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_RIDGE = 1e-4


@dataclass(frozen=True)
class Statistics:
    """Second moments, per sample, of each bucket's patch followed by its pixel's change.

    Attributes
    ----------
    counts : (B, K)
        The samples in each bucket of each bank.
    moments, pooled : (B, K, D + 1, D + 1)
        Of the bucket with ``alpha`` samples of its family added, and of the family alone.
    used : (D,)
        Which taps may be other than zero.
    zero_sum, symmetric : bool
        The other constraints on the filters.
    damping : float
        A penalty on the filters' size, relative to the contrast of their patches.
    """

    counts: np.ndarray
    moments: np.ndarray
    pooled: np.ndarray
    alpha: float
    used: np.ndarray
    zero_sum: bool
    symmetric: bool
    damping: float = 0.0

    @cached_property
    def inverse(self) -> np.ndarray:
        """The inverse of each bucket's patch moments, within the filters that are allowed."""
        return self.invert(self.moments)

    def contrast(self, moments: np.ndarray) -> np.ndarray:
        """Return the mean square of a patch about its own mean."""
        centring = projector(self.used, zero_sum=True)
        return (moments[..., :-1, :-1] * centring).sum(axis=(-2, -1)) / len(centring)

    def invert(self, moments: np.ndarray) -> np.ndarray:
        """Invert the patch block of some moments, with a ridge in proportion to their contrast."""
        patches = moments[..., :-1, :-1]
        size, ridge = patches.shape[-1], (_RIDGE + self.damping) * self.contrast(moments) + 1e-12
        allowed = projector(self.used, zero_sum=self.zero_sum)
        damped = allowed @ patches @ allowed + ridge[..., None, None] * np.eye(size)
        return allowed @ np.linalg.inv(damped) @ allowed


def projector(used: np.ndarray, *, zero_sum: bool) -> np.ndarray:
    """Return the matrix that projects flat filters on those that are allowed."""
    return np.diag(used) - zero_sum * np.outer(used, used) / used.sum()


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each vector by its own matrix."""
    return np.einsum("...ij,...j->...i", matrices, vectors)
