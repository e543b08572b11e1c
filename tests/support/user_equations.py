"""Equations as a user would write them."""

import numpy as np
from scipy import ndimage

from sklearn_blade import Equation


class Heat(Equation):
    def rate(self, u, spacing):
        return ndimage.laplace(u) / spacing**2

    def max_step(self, spacing):
        return spacing**2 / 5


class Decay(Heat):
    def rate(self, u, spacing):
        return -u


class AllenCahn(Heat):
    uses_intensity = True

    def rate(self, u, spacing):
        return 0.2 * super().rate(u, spacing) + 4 * u * (1 - u) * (u - 0.5)


class Advection(Heat):
    """A drift to the right, through open borders."""

    def rate(self, u, spacing):
        return -np.diff(u, axis=1, prepend=u[:, :1]) / spacing


class Sedimentation(Heat):
    """A drift downwards in a closed box, against diffusion."""

    def rate(self, u, spacing):
        flux = np.pad(0.5 * (u[:-1] + u[1:]) / 2, [(1, 1), (0, 0)])
        return 0.5 * super().rate(u, spacing) - np.diff(flux, axis=0) / spacing


def blobs(n_images, side=48, sigma=2.0, seed=0):
    """Smooth random fields that are balanced about one half."""
    fields = np.random.default_rng(seed).normal(size=(n_images, side, side))
    fields = ndimage.gaussian_filter(fields, (0, sigma, sigma))
    fields -= fields.mean(axis=(1, 2), keepdims=True)
    return list((0.5 + 0.5 * np.tanh(0.5 * fields / fields.std())).astype(np.float32))


def follow(equation, start, dt, n_frames):
    """Return the frames after a start."""
    return np.stack([start := equation.solve(start, dt) for _ in range(n_frames)])
