"""The classical schemes and the peers that the solvers are measured against."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import partial

import cv2
import numpy as np

from sklearn_blade.equations import EQUATIONS

COARSE = "Classical scheme"
UPSAMPLED = {2: "Classical, upsampled x2", 4: "Classical, upsampled x4"}
_MARGIN = 8
_UNPAD = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]


@dataclass(frozen=True)
class Rival:
    """A method of evolving a float32 grey image, and how to tune it.

    Attributes
    ----------
    equation, label : str
        The equation that it stands in for, and its name in tables.
    run : callable
        ``run(image, n_steps, **parameters)``. It raises ImportError if its library is missing.
    steps : tuple of int
        The step counts at which it is measured.
    guess : callable
        ``guess(n_steps, time)`` gives the positive parameters that tuning starts from.
    stride : int
        A costly method is tuned on one in this many of the tuning images.
    """

    equation: str
    label: str
    run: Callable[..., np.ndarray]
    steps: tuple[int, ...]
    guess: Callable[[int, float], Mapping[str, float]]
    stride: int = 1

    def missing(self) -> str | None:
        """Return why the method cannot run here, or None if it can."""
        try:
            self.run(np.eye(32, dtype=np.float32), 1, **self.guess(1, 0.01))
        except ImportError as error:
            return str(error)
        return None


def _classical(
    name: str, factor: int, image: np.ndarray, n_steps: int, time: float, **parameters: float
) -> np.ndarray:
    solve = partial(EQUATIONS[name](**parameters).solve, time=time, n_steps=n_steps)
    if factor == 1:
        return solve(image)
    up = partial(cv2.resize, dsize=None, fx=factor, fy=factor, interpolation=cv2.INTER_CUBIC)
    down = partial(cv2.resize, dsize=image.shape[::-1], interpolation=cv2.INTER_AREA)
    # Going up and down blurs. So sharpen by that blur first, and bring back only the change.
    fine = up(2 * image - down(up(image)))
    return image + (down(solve(fine, spacing=1 / factor)) - down(fine))


def _classical_guess(name: str, factor: int, n_steps: int, time: float) -> dict[str, float]:
    """Return the equation's own parameters, moved just enough to make the steps stable."""
    equation = EQUATIONS[name]()
    parameters = asdict(equation)  # type: ignore[call-overload]
    excess = max(1.0, time / n_steps / equation.max_step(1 / factor))
    if name == "tv":
        return {"eps": parameters["eps"] * excess, "time": time}
    # Cahn-Hilliard's limit is for values well outside [0, 1], and the others' have less slack.
    return parameters | {"time": time / max(1.0, excess / (4 if name == "cahn_hilliard" else 1))}


def _schemes(name: str, *steps: tuple[int, ...]) -> list[Rival]:
    """Return the scheme on the coarse grid and on the two finer ones, with these step counts."""
    return [
        Rival(
            name,
            label,
            partial(_classical, name, factor),
            counts,
            partial(_classical_guess, name, factor),
            stride=factor,
        )
        for (factor, label), counts in zip(({1: COARSE} | UPSAMPLED).items(), steps, strict=True)
    ]


def _pad(image: np.ndarray) -> np.ndarray:
    """Mirror the borders, for a peer whose own rule there costs it accuracy."""
    return np.pad(image, _MARGIN, mode="symmetric")


def _chambolle(image: np.ndarray, n_steps: int, weight: float) -> np.ndarray:
    from skimage.restoration import denoise_tv_chambolle

    return denoise_tv_chambolle(image, weight, eps=0, max_num_iter=n_steps)


def _medpy(image: np.ndarray, n_steps: int, kappa: float, gamma: float) -> np.ndarray:
    from medpy.filter.smoothing import anisotropic_diffusion

    return anisotropic_diffusion(image, n_steps, kappa, gamma, option=2)


def _diplib_perona_malik(image: np.ndarray, n_steps: int, k: float, step: float) -> np.ndarray:
    import diplib

    diplib.SetNumberOfThreads(1)
    result = diplib.PeronaMalikDiffusion(_pad(image), n_steps, k, min(step, 1), "quadratic")
    return np.asarray(result)[_UNPAD]


def _diplib_ced(image: np.ndarray, n_steps: int, sigma: float, rho: float) -> np.ndarray:
    import diplib

    diplib.SetNumberOfThreads(1)
    try:
        return np.asarray(diplib.CoherenceEnhancingDiffusion(image, sigma, rho, n_steps, {"all"}))
    except diplib.ParameterError as error:
        raise ValueError(f"DIPlib refuses sigma={sigma} with rho={rho}.") from error


def _simpleitk(image: np.ndarray, n_steps: int, conductance: float, step: float) -> np.ndarray:
    import SimpleITK as sitk

    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    sitk.ProcessObject.SetGlobalWarningDisplay(False)  # It warns of steps over 1/8.
    start = sitk.GetImageFromArray(image)
    result = sitk.GradientAnisotropicDiffusion(start, step, conductance, numberOfIterations=n_steps)
    return sitk.GetArrayFromImage(result)


def _ximgproc(image: np.ndarray, n_steps: int, k: float, step: float) -> np.ndarray:
    """Run OpenCV's filter, which takes nothing but three channels of 8 bits."""
    if not hasattr(cv2, "ximgproc"):
        raise ImportError("cv2.ximgproc needs opencv-contrib-python-headless")
    colour = cv2.cvtColor(cv2.convertScaleAbs(_pad(image), alpha=255), cv2.COLOR_GRAY2BGR)
    result = cv2.ximgproc.anisotropicDiffusion(colour, step, k, n_steps)
    return result[*_UNPAD, 0] / np.float32(255)


def _peer(
    name: str, label: str, run: Callable, steps: tuple[int, ...], stride: int = 1, **guess: float
) -> Rival:
    return Rival(name, label, run, steps, lambda n_steps, time: guess, stride)


RIVALS = [
    *_schemes("tv", (5, 10, 20, 40, 80, 160, 320), (20, 40, 80, 160, 640), (160, 640)),
    _peer("tv", "scikit-image", _chambolle, (10, 30, 100), weight=0.08),
    *_schemes("perona_malik", (3, 5, 10, 20, 40), (10, 20, 40, 80), (80, 320)),
    _peer("perona_malik", "MedPy", _medpy, (5, 10, 20), kappa=0.05, gamma=0.2),
    _peer("perona_malik", "DIPlib", _diplib_perona_malik, (5, 10, 20), k=0.05, step=0.2),
    _peer("perona_malik", "SimpleITK", _simpleitk, (5, 20), 2, conductance=1.0, step=0.125),
    _peer("perona_malik", "OpenCV ximgproc", _ximgproc, (3, 10), k=0.05, step=0.1),
    *_schemes("ced", (1, 2, 3, 5, 10), (2, 5, 10), (20,)),
    _peer("ced", "DIPlib", _diplib_ced, (3, 8), 4, sigma=0.6, rho=2.0),
    *_schemes("cahn_hilliard", (5, 10, 15, 25, 50, 100, 200), (10, 25, 50), (25,)),
]
