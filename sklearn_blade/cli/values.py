"""Turn the text of an option into its value, or say what is wrong with it."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable, Sequence
from pathlib import Path


def number(low: float, high: float = math.inf, *, strict: bool = False) -> Callable[[str], float]:
    """Return a reader of finite numbers from ``low``, or above it if ``strict``, to ``high``."""

    def read(text: str) -> float:
        value = _float(text)
        if not (math.isfinite(value) and low <= value <= high) or (strict and value == low):
            raise ArgumentTypeError(f"{text!r} is not a number {_span(low, high, strict)}")
        return value

    return read


def whole(low: int, high: float = math.inf) -> Callable[[str], int]:
    """Return a reader of whole numbers from ``low`` to ``high``, which may be written as 1e9."""

    def read(text: str) -> int:
        value = _float(text)
        if not (value.is_integer() and low <= value <= high):
            raise ArgumentTypeError(f"{text!r} is not a whole number {_span(low, high, False)}")
        return int(value)

    return read


def data_range(text: str) -> tuple[float, float] | str:
    """Read ``image``, ``HIGH`` or ``LOW,HIGH``."""
    if text == "image":
        return text
    ends = [_float(end) for end in text.split(",")]
    ends = [0.0, *ends] if len(ends) == 1 else ends
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < math.inf:
        raise ArgumentTypeError(f"give LOW HIGH in rising order, or image, not {text!r}")
    return ends[0], ends[1]


def join_range(argv: Sequence[str]) -> list[str]:
    """Make one word of ``--data-range LOW HIGH``, since argparse cannot take one value or two."""
    words, rest = [], list(argv)
    while rest:
        word = rest.pop(0)
        ends: list[str] = []
        while word == "--data-range" and rest and len(ends) < 2 and _is_numeric(rest[0]):
            ends.append(rest.pop(0))
        words.append(f"{word}={','.join(ends)}" if ends else word)
    return words


def sigma_or_file(text: str) -> float | Path:
    """Read a Gaussian's width, or else the name of a file."""
    return number(0, strict=True)(text) if _is_numeric(text) else Path(text)


def _is_numeric(text: str) -> bool:
    return not any(math.isnan(_float(part)) for part in text.split(","))


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _span(low: float, high: float, strict: bool) -> str:
    if high < math.inf:
        return f"from {low} to {high}"
    return f"above {low}" if strict else f"of {low} or more"
