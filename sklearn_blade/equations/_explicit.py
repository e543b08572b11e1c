"""The compiled time loop of explicit schemes in which neighbouring pixels exchange fluxes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

# "afn" and "arcp" let a division by a root become the CPU's reciprocal-root instruction.
KERNEL: dict[str, Any] = {
    "nogil": True,
    "cache": True,
    "error_model": "numpy",
    "fastmath": {"afn", "arcp", "contract", "ninf", "nsz", "nnan"},
}

# Diffusion into a black area leaves tails that would decay into slow denormal numbers.
NEGLIGIBLE = np.float32(1e-18)

_STEPS_PER_SWEEP = 4


@njit(inline="always")
def evolve(flux: Callable, u: np.ndarray, gain: float, parameter: float, n_steps: int) -> None:
    """Add `gain` times the divergence of the flux to `u`, in place, `n_steps` times.

    `u` has one replicated column on either side. ``flux(ahead, left, right, parameter)`` takes
    the forward difference across a cell's face, and the two one-sided differences along it.

    A sweep down the image takes several steps, each two rows behind the one before, so that
    rows are still in the cache when the next step needs them.
    """
    height, width = u.shape[0], u.shape[1] - 2
    east = np.zeros(width + 1, np.float32)
    south = np.zeros(width, np.float32)
    north = np.zeros((_STEPS_PER_SWEEP, width), np.float32)
    pending = np.zeros((_STEPS_PER_SWEEP, width), np.float32)
    for done in range(0, n_steps, _STEPS_PER_SWEEP):
        depth = min(_STEPS_PER_SWEEP, n_steps - done)
        for front in range(height + 2 * depth - 1):
            for k in range(depth):
                y = front - 2 * k
                if y < 0 or y > height:
                    continue
                above, below = max(y - 1, 0), min(y + 1, height - 1)
                if y < height:
                    for x in range(width):
                        centre = u[y, x + 1]
                        dx, dy = u[y, x + 2] - centre, u[below, x + 1] - centre
                        east[x + 1] = flux(dx, centre - u[above, x + 1], dy, parameter)
                        south[x] = flux(dy, centre - u[y, x], dx, parameter)
                # The row above has now been read for the last time, so it may change.
                if y > 0:
                    for x in range(width):
                        value = u[above, x + 1] + gain * pending[k, x]
                        u[above, x + 1] = np.float32(0) if abs(value) < NEGLIGIBLE else value
                    u[above, 0], u[above, width + 1] = u[above, 1], u[above, width]
                if y < height:
                    for x in range(width):
                        pending[k, x] = (east[x + 1] - east[x]) + (south[x] - north[k, x])
                        north[k, x] = south[x]


def run(kernel: Callable, u: np.ndarray, gain: float, parameter: float, n_steps: int) -> np.ndarray:
    """Call a compiled instance of `evolve` on an ordinary image."""
    padded = np.pad(u.astype(np.float32, copy=False), ((0, 0), (1, 1)), mode="edge")
    kernel(padded, np.float32(gain), np.float32(parameter), n_steps)
    return padded[:, 1:-1].copy()
