"""The solvers' speed through the public API, each figure beside its target.

    python -m benchmarks.speed --data ../shared/data [--only step threads ...] [--rounds 15]

The image is a 1024x1024 photograph. Calls that are compared take turns, and each one's shortest
time counts. Run it on a quiet machine with at least two cores.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import (
    interleaved_times,
    load_rgb,
    load_train,
    make_parser,
    opencv_threads,
    print_table,
    timing_image,
    yardstick,
)
from sklearn_blade import BladeFluxSolver, BladePDESolver, load_pretrained
from sklearn_blade.equations import EQUATIONS

PAPER = "paper's configuration"
STEP_TARGETS = {PAPER: 3.5, "tv": 6.0, "perona_malik": 6.0}
"""The most that a step may cost, in calls of ``cv2.filter2D``."""
THREAD_TARGET, RGB_TARGET = 1.8, 2.5
TIMING_NOISE = 1.03
"""Two times within this factor count as equal."""
FIRST_SECONDS, LATER_SECONDS, FIT_SECONDS = 15.0, 2.5, 120.0

FIRST_PREDICTION = """
import sys
import numpy as np
from sklearn_blade import load_pretrained
load_pretrained(sys.argv[1]).predict(np.load(sys.argv[2]))
"""


class Speed:
    """One method per table."""

    def __init__(self, data: Path, models: list[str], rounds: int) -> None:
        self.data, self.models, self.rounds = data, models, rounds
        self.equations = [name for name in models if name in EQUATIONS]
        self.photo = timing_image(data)
        self._solvers: dict[str, Any] = {}

    def step(self) -> None:
        """Time a step against the yardstick."""
        calls = {name: self._predict(name, self.photo) for name in self.models}
        with opencv_threads(1):
            times = self._times(calls | {"filter2D": yardstick(self.photo)})
        floor, rows = times.pop("filter2D"), []
        for name, seconds in times.items():
            step, target = seconds / self._solver(name).n_steps, STEP_TARGETS.get(name)
            rate, ratio = self.photo.size / step / 1e6, step / floor
            rows.append([name, 1e3 * step, round(rate), ratio, target, target and ratio <= target])
        print_table(
            ["Model", "ms", "MP/s", "x filter2D", "At most", "Met"],
            [["cv2.filter2D, 5x5", 1e3 * floor, round(self.photo.size / floor / 1e6), 1.0], *rows],
            title="One step on one thread: a whole predict, divided by its steps",
        )

    def threads(self) -> None:
        """Time two threads against one."""
        rows = []
        for name in self.models:
            one, two = self._times({n: self._predict(name, self.photo, n) for n in (1, 2)}).values()
            gain = one / two
            rows.append([name, 1e3 * one, 1e3 * two, gain, THREAD_TARGET, gain >= THREAD_TARGET])
        header = ["Model", "One thread, ms", "Two, ms", "Speed-up", "At least", "Met"]
        print_table(header, rows, title="Two threads")

    def colour(self) -> None:
        """Time 8-bit RGB against 8-bit grey."""
        images = self.photo, timing_image(self.data, load_rgb)
        grey, rgb = (np.round(255 * image).astype(np.uint8, order="C") for image in images)
        rows = []
        for name in self.models:
            calls = {"grey": self._predict(name, grey), "rgb": self._predict(name, rgb)}
            one, three = self._times(calls).values()
            ratio = three / one
            rows.append([name, 1e3 * one, 1e3 * three, ratio, RGB_TARGET, ratio <= RGB_TARGET])
        header = ["Model", "Grey, ms", "RGB, ms", "Ratio", "At most", "Met"]
        print_table(header, rows, title="uint8 colour, on one thread")

    def content(self) -> None:
        """Time the images in which denormal numbers could arise against the photograph."""
        dark = np.zeros_like(self.photo)
        for top, left in np.ndindex(8, 8):
            patch = np.s_[128 * top : 128 * top + 16, 128 * left : 128 * left + 16]
            dark[patch] = self.photo[patch]
        images = [self.photo, np.full_like(dark, 0.5), np.full_like(dark, 0), dark]
        rows = []
        for name in self.models:
            calls = {index: self._predict(name, image) for index, image in enumerate(images)}
            photo, *others = self._times(calls).values()
            ratios = [other / photo for other in others]
            rows.append([name, 1e3 * photo, *ratios, TIMING_NOISE, max(ratios) <= TIMING_NOISE])
        print_table(
            ["Model", "Photograph, ms", "Flat grey", "Black", "Mostly black", "At most", "Met"],
            rows,
            title="Time relative to a photograph's, on one thread; the target is 1, plus noise",
        )

    def calls(self) -> None:
        """Time whole calls against the peers'."""
        import diplib
        from medpy.filter.smoothing import anisotropic_diffusion
        from skimage.restoration import denoise_tv_chambolle

        diplib.SetNumberOfThreads(2)
        peers = {
            "tv": (
                "denoise_tv_chambolle, weight 0.08",
                partial(denoise_tv_chambolle, self.photo, weight=0.08),
                2.0,
            ),
            "perona_malik": (
                "MedPy, 20 iterations",
                partial(anisotropic_diffusion, self.photo, 20, kappa=0.05, gamma=0.2, option=2),
                1.0,
            ),
            "ced": (
                "DIPlib, 8 iterations",
                partial(diplib.CoherenceEnhancingDiffusion, self.photo, 1, 2, 8),
                50.0,
            ),
        }
        rows = []
        for name, (label, peer, target) in peers.items():
            if name in self.models:
                calls = {"ours": self._predict(name, self.photo, 2), "peer": peer}
                # DIPlib's call takes many seconds.
                rounds = min(self.rounds, 2 if name == "ced" else 7)
                ours, theirs = interleaved_times(calls, rounds=rounds, turn=0.3).values()
                gain = theirs / ours
                rows.append([name, 1e3 * ours, label, 1e3 * theirs, gain, target, gain >= target])
        header = ["Model", "ms", "Peer", "Peer, ms", "Speed-up", "At least", "Met"]
        print_table(header, rows, title="Whole calls, with two threads where the library uses them")

    def startup(self) -> None:
        """Time a new process from its launch to the end of its first prediction."""
        rows = []
        for name in self.equations:
            with tempfile.TemporaryDirectory() as folder:
                np.save(image := Path(folder, "image.npy"), self.photo)
                launch = partial(
                    subprocess.run,
                    [sys.executable, "-c", FIRST_PREDICTION, name, image],
                    env=os.environ | {"NUMBA_CACHE_DIR": folder},
                    stderr=subprocess.PIPE,
                    text=True,
                    check=True,
                )
                first, finished = _once(launch)
                later = min(_once(launch)[0] for _ in range(3))
            notice = "compiling" in finished.stderr
            cold = [first, FIRST_SECONDS, first <= FIRST_SECONDS, notice]
            rows.append([name, *cold, later, LATER_SECONDS, later <= LATER_SECONDS])
        header = [
            "Model",
            "Empty cache, s",
            "At most",
            "Met",
            "Notice",
            "Later, s",
            "At most",
            "Met",
        ]
        print_table(header, rows, title="Launch, import and first prediction")

    def fit(self) -> None:
        """Time a default fit, targets included."""
        images = load_train(self.data)
        seconds, _ = _once(partial(BladeFluxSolver(random_state=0, n_threads=2).fit, images))
        print_table(
            ["Estimator", "Photographs", "s", "At most", "Met"],
            [["BladeFluxSolver()", len(images), seconds, FIT_SECONDS, seconds <= FIT_SECONDS]],
            title="A default fit on two threads, targets included",
        )

    def _solver(self, name: str) -> Any:
        if name not in self._solvers:
            if name == PAPER:
                # A step costs the same whatever the filters hold, so a brief fit is enough.
                brief = BladePDESolver("perona_malik", max_iter=0, max_pixels=3e6, random_state=0)
                self._solvers[name] = brief.fit(load_train(self.data))
            else:
                self._solvers[name] = load_pretrained(name)
        return self._solvers[name]

    def _predict(self, name: str, image: np.ndarray, n_threads: int = 1) -> Callable[[], object]:
        solver = self._solver(name)

        def predict() -> object:
            solver.n_threads = n_threads
            return solver.predict(image)

        predict()
        return predict

    def _times(self, calls: dict[Any, Callable[[], object]]) -> dict[Any, float]:
        return interleaved_times(calls, rounds=self.rounds)


def _once(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def main() -> None:
    """Print the chosen tables."""
    tables = ["step", "threads", "colour", "content", "calls", "startup", "fit"]
    models = ["paper", *EQUATIONS]
    parser = make_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=tables, help="tables to print")
    parser.add_argument("--models", nargs="+", choices=models, default=models, help="what to time")
    parser.add_argument("--rounds", type=int, default=15, help="turns that each call takes")
    args = parser.parse_args()
    speed = Speed(args.data, [PAPER if m == "paper" else m for m in args.models], args.rounds)
    for table in args.only:
        getattr(speed, table)()


if __name__ == "__main__":
    main()
