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
    zero_sum, symmetric : bool
        The constraints on the filters.
    """

    counts: np.ndarray
    moments: np.ndarray
    pooled: np.ndarray
    alpha: float
    zero_sum: bool
    symmetric: bool

    @cached_property
    def inverse(self) -> np.ndarray:
        """The inverse of each bucket's patch moments, within the filters that are allowed."""
        return self.invert(self.moments)

    def invert(self, moments: np.ndarray) -> np.ndarray:
        """Invert the patch block of some moments, with a ridge in proportion to their contrast."""
        patches = moments[..., :-1, :-1]
        size = patches.shape[-1]
        centring = np.eye(size) - 1 / size
        texture = centring @ patches @ centring
        ridge = _RIDGE * np.trace(texture, axis1=-2, axis2=-1) / size + 1e-12
        damping = ridge[..., None, None] * np.eye(size)
        if self.zero_sum:
            return centring @ np.linalg.inv(texture + damping) @ centring
        return np.linalg.inv(patches + damping)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each vector by its own matrix."""
    return np.einsum("...ij,...j->...i", matrices, vectors)
