"""Draw the pictures of the README and of plots.md: ``python docs/make_pictures.py``."""

import io
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image

import sklearn_blade as blade
from sklearn_blade.cli.demo import TITLES
from sklearn_blade.cli.sheet import Row, draw_sheet
from sklearn_blade.datasets import PHOTOGRAPH_CREDIT, load_photograph
from sklearn_blade.plotting import plot_comparison, plot_evolution, plot_filters, plot_selection

FOLDER = Path(__file__).parent / "images"


def draw_evolution() -> None:
    """Show the photograph beside its evolution by each equation."""
    # Reduced, so that the equations' effect is plain at the width of a page.
    small = np.array(Image.fromarray(load_photograph()[20:416, 24:416]).reduce(2))
    tiles = [(title, blade.BladeSmoother(name).transform(small)) for name, title in TITLES.items()]
    sheet = draw_sheet([Row("", [("Input", small), *tiles])], small.shape[1], PHOTOGRAPH_CREDIT)
    blade.write_image(FOLDER / "evolution.jpg", sheet, quality=92)


def draw_plots() -> None:
    """Save the figures that the examples in plots.md make."""
    image = blade.make_dead_leaves(1, shape=(128, 128), color=True, random_state=1)[0]
    noisy = image + np.random.default_rng(0).normal(0, 0.1, image.shape)
    figures = {
        "filters.png": plot_filters("ced", at={"coherence": 2}),
        "selection.jpg": plot_selection(image),
        "strip.jpg": plot_evolution("ced", image, times=[0, 2.5, 10, 40]),
        "comparison.jpg": plot_comparison(
            noisy, blade.BladeDenoiser().transform(noisy), reference=image
        ),
    }
    for name, figure in figures.items():
        buffer = io.BytesIO()
        figure.savefig(buffer, dpi=80, bbox_inches="tight")
        blade.write_image(FOLDER / name, Image.open(buffer).convert("RGB"), quality=85)


if __name__ == "__main__":
    matplotlib.use("agg")
    FOLDER.mkdir(exist_ok=True)
    draw_evolution()
    draw_plots()
