"""How the shipped resampler is made."""

from collections.abc import Sequence

import numpy as np

from sklearn_blade.estimators.resampler import BladeResampler


def train(images: Sequence[np.ndarray], verbose: int = 0) -> BladeResampler:
    """Fit the default resampler to photographs; the same ones always give the same model."""
    return BladeResampler(verbose=verbose).fit(list(images)).set_params(verbose=0)
