"""What a file holds besides its pixels."""

import math
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """What `read_image` found besides the pixels, for `write_image` to put back.

    Attributes
    ----------
    channel_axis : -1 or None
        Whether the array's last axis holds channels. Pass it to estimators and to `write_image`
        if the shape could mislead: more than four channels, or pages under five pixels wide.
    icc_profile : bytes or None
        The colour profile.
    dpi : (float, float) or None
        Pixels per inch, across and down.
    exif : bytes or None
        The camera's data, less the orientation, which has been applied to the pixels.
    durations : tuple of float, or None
        How long an animation shows each page, in milliseconds.
    loop : int
        How often an animation plays; 0 is for ever.
    extras : dict
        What only one format can hold, such as PNG's gamma or ImageJ's stack layout, under the
        name of that format. The contents are private.
    """

    channel_axis: int | None = None
    icc_profile: bytes | None = field(default=None, repr=False)
    dpi: tuple[float, float] | None = None
    exif: bytes | None = field(default=None, repr=False)
    durations: tuple[float, ...] | None = None
    loop: int = 0
    extras: dict[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if self.dpi is not None and not (
            isinstance(self.dpi, tuple | list)
            and len(self.dpi) == 2
            and all(isinstance(value, Real) and 0 < float(value) < math.inf for value in self.dpi)
        ):
            raise ValueError(f"dpi must be a pair of positive numbers, not {self.dpi!r}.")

    def enlarged(self, factor: float) -> Self:
        """Return the metadata of the same scene with ``factor`` times the pixels on each side."""
        extras = dict(self.extras)
        if "TIFF" in extras:
            extras["TIFF"] = replace(extras["TIFF"], scale=_times(extras["TIFF"].scale, factor))
        return replace(self, dpi=_times(self.dpi, factor), extras=extras)


def _times(pair: tuple[float, float] | None, factor: float) -> tuple[float, float] | None:
    return None if pair is None else (pair[0] * factor, pair[1] * factor)
