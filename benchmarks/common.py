"""Data, timing and tables shared by the benchmarks."""

import argparse
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import cv2
import numpy as np

RESTORATION_IMAGES = range(1, 25, 3)
"""The Kodak images on which restoration is measured."""


def make_parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser that has the ``--data`` option."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--data", type=_folder, required=True, help="folder that holds kodak/, train/ and the rest"
    )
    return parser


def _folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return Path(text)


def load_rgb(path: Path) -> np.ndarray:
    """Read an 8-bit image as float32 RGB in [0, 1]."""
    bgr = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_COLOR)
    if bgr is None:
        raise ValueError(f"{path} is not an image.")
    return bgr[..., ::-1] / np.float32(255)


def load_grey(path: Path) -> np.ndarray:
    """Read an 8-bit image as unrounded float32 luma in [0, 1]."""
    return (load_rgb(path) @ np.array([0.299, 0.587, 0.114])).astype(np.float32)


def load_kodak(data: Path, numbers: Iterable[int] = range(1, 25)) -> list[np.ndarray]:
    """Return the grey Kodak images with these numbers, which start at 1."""
    return [load_grey(data / "kodak" / f"kodim{number:02}.png") for number in numbers]


def load_train(data: Path) -> list[np.ndarray]:
    """Return the grey training photographs, in order of name."""
    paths = sorted((data / "train").glob("*.png"))
    if not paths:
        raise FileNotFoundError(f"No PNG files in {data / 'train'}.")
    return [load_grey(path) for path in paths]


def load_targets(data: Path, name: str) -> list[np.ndarray]:
    """Return the 24 coarse Kodak images stored as ``"input"`` or under an equation's name."""
    with np.load(data / "kodak_targets.npz") as stored:
        return [stored[f"kodim{number:02}_{name}"] for number in range(1, 25)]


def timing_image(data: Path) -> np.ndarray:
    """Return the 1024x1024 float32 image for timings: four Kodak crops, at their own scale."""
    a, b, c, d = (image[:512, :512] for image in load_kodak(data, (1, 5, 15, 23)))
    return np.block([[a, b], [c, d]])


def best_time(call: Callable[[], object], *, repeats: int = 5) -> float:
    """Return the shortest wall-clock time of a call, in seconds, after one call to warm up."""
    call()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def filter2d_time(image: np.ndarray) -> float:
    """Return the yardstick: seconds for ``cv2.filter2D``, dense 5x5, on one thread."""
    kernel = np.random.default_rng(0).random((5, 5), dtype=np.float32)
    n_threads = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        return best_time(lambda: cv2.filter2D(image, -1, kernel), repeats=50)
    finally:
        cv2.setNumThreads(n_threads)


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], *, title: str | None = None
) -> None:
    """Print a Markdown table. Floats get two decimals, and None an empty cell."""
    if title:
        print(f"### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(_cell, row)) + " |")
    print(flush=True)


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.2f}"
    return "" if value is None else str(value)
