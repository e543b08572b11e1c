"""Teach a diffusion's bank not to amplify the patterns that photographs lack.

A diffusion can only lower an image's variance. So these windows need no targets: their loss is
any rise in variance from one step to the next, which costs a photograph's accuracy almost nothing.
"""

import numpy as np

from sklearn_blade.arrays import Array, module_of, to_host
from sklearn_blade.training.losses import Loss
from sklearn_blade.training.synthetic import stress_patterns
from sklearn_blade.training.targets import Window

_SHAPE, _STEPS = (24, 24), 4
_MARGIN = 1e-3
"""The least fall in log variance that a step must show."""
_FAINTEST = 1e-6


class Calming:
    """A supply of windows. Each often goes on where the last stopped, to reach late times."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._patterns: list[np.ndarray] = []
        self._state: np.ndarray | None = None

    def draw(self) -> tuple[Window, Loss]:
        """Return the next window, with its loss."""
        start = self._state
        if start is None or self._rng.random() < 0.35 or not _FAINTEST < start.std() < 1:
            start = self._fresh()
        start = start - start.mean(axis=(1, 2), keepdims=True)
        return Window(np.broadcast_to(start, (_STEPS + 1, *start.shape))), self._loss

    def _fresh(self) -> np.ndarray:
        rng = self._rng
        if len(self._patterns) < 3:
            self._patterns = list(stress_patterns(_SHAPE, rng, amplitude=1).values())
            self._patterns += list(rng.random((8, *_SHAPE)))
            rng.shuffle(self._patterns)
        # Joint selection shows a filter the mean of three planes, which no grey image looks like.
        kind = rng.random()
        if kind < 0.1:
            planes = rng.random((3, *_SHAPE))
        else:
            planes = np.stack([self._patterns.pop() for _ in range(3 if kind < 0.2 else 1)])
        decades = 5.5 if rng.random() < 0.2 else 3
        return (planes * 10 ** -rng.uniform(0, decades)).astype(np.float32)

    def _loss(self, prediction: Array, start: Array) -> tuple[Array, Array]:
        self._state = to_host(prediction[-1])
        xp = module_of(prediction)
        frames = xp.concatenate([start[:1], prediction])
        power = (frames * frames).mean(axis=(1, 2, 3)) + _FAINTEST**2 / 100
        rise = xp.diff(xp.log(power)) + _MARGIN
        active = (rise > 0).astype(prediction.dtype)
        slope = active - xp.concatenate([active[1:], xp.zeros_like(active[:1])])
        scale = slope * 2 / (power[1:] * prediction[0].size)
        return (active * rise).sum(), prediction * scale[:, None, None, None]
