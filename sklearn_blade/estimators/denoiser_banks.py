"""The form in which the denoiser's cascades are saved."""

from sklearn_blade.estimators.base import ImageEstimator
from sklearn_blade.model.denoising import Denoising


class DenoiserBanks(ImageEstimator):
    """Holds the shipped cascades for `save_model`, which takes estimators. Use `BladeDenoiser`."""

    model_: Denoising
