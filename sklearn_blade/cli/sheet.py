"""Lay out labelled pictures with Pillow, so that the demo needs no plotting library."""

from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_GAP, _MARGIN = 8, 16
_HEADING, _CAPTION = 30, 34
_INK, _FAINT = "#1a1a1a", "#555555"


@dataclass(frozen=True)
class Row:
    """A heading, which may be empty, over captioned images that are uint8 or span [0, 1]."""

    heading: str
    tiles: list[tuple[str, np.ndarray]]


def draw_sheet(rows: list[Row], tile_width: int, credit: str) -> np.ndarray:
    """Return the rows as one RGB image, with every tile scaled to this width."""
    pictures = [[_scaled(image, tile_width) for _, image in row.tiles] for row in rows]
    width = 2 * _MARGIN + max(map(len, pictures)) * (tile_width + _GAP) - _GAP
    heights = [
        _HEADING * bool(row.heading) + tiles[0].height + _CAPTION
        for row, tiles in zip(rows, pictures, strict=True)
    ]
    sheet = Image.new("RGB", (width, 2 * _MARGIN + sum(heights) + 12), "white")
    pen, top = ImageDraw.Draw(sheet), _MARGIN
    large, medium, small = (ImageFont.load_default(size) for size in (21, 17, 13))
    for row, tiles, height in zip(rows, pictures, heights, strict=True):
        pen.text((_MARGIN, top), row.heading, _INK, large)
        top += height
        for column, ((caption, _), tile) in enumerate(zip(row.tiles, tiles, strict=True)):
            left = _MARGIN + column * (tile_width + _GAP)
            sheet.paste(tile, (left, top - _CAPTION - tile.height))
            pen.text((left, top - _CAPTION + 3), caption, _FAINT, medium)
    pen.text((_MARGIN, top), credit, _FAINT, small)
    return np.array(sheet)


def _scaled(image: np.ndarray, width: int) -> Image.Image:
    if image.dtype != np.uint8:
        image = np.rint(255 * image.clip(0, 1)).astype(np.uint8)
    size = width, round(image.shape[0] * width / image.shape[1])
    # Enlarged pixels stay square, so that no interpolation flatters a result.
    method = Image.Resampling.NEAREST if width > image.shape[1] else Image.Resampling.LANCZOS
    return Image.fromarray(image).resize(size, method)
