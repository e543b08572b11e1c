"""Image PDEs, restoration and resampling with learned filter banks (BLADE)."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that a script pays only for the dependencies it needs.
_PUBLIC = {
    "equations": ["Equation", "TVFlow", "PeronaMalik", "CoherenceEnhancing", "CahnHilliard"],
    "estimators.solvers": ["BladePDESolver", "BladeFluxSolver"],
    "estimators.filter": ["BladeFilter"],
    "estimators.resampler": ["BladeResampler"],
    "estimators.persistence": ["save_model", "load_model"],
    "pretrained": ["load_pretrained"],
    "restoration.smoother": ["BladeSmoother"],
    "restoration.denoiser": ["BladeDenoiser"],
    "restoration.restorer": ["BladeRestorer"],
    "restoration.operators": ["Blur", "Downsample", "Mask"],
    "restoration.terms": ["DataTerm"],
    "restoration.deconvolver": ["BladeDeconvolver"],
    "restoration.upscaler": ["BladeUpscaler"],
    "restoration.inpainter": ["BladeInpainter"],
    "restoration.segmenter": ["ChanVeseSegmenter"],
    "datasets": ["make_dead_leaves", "load_photograph"],
    "metrics": ["psnr", "ssim"],
    "io": ["read_image", "write_image", "Metadata", "FormatWarning"],
    "plotting": ["plot_filters", "plot_selection", "plot_evolution", "plot_comparison"],
    "images": ["DataRangeWarning"],
}
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
