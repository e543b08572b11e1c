"""The table of formats: how to recognise each one, and what it can hold."""

from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType

MAX_PIXELS = 250_000_000
"""The default limit on a file's pixels, over all its pages."""


@dataclass(frozen=True)
class Format:
    """One file format. ``dtypes`` and ``channels`` are None where it takes any."""

    name: str
    extensions: tuple[str, ...]
    signature: bytes  # A regular expression for the first bytes.
    module: str
    dtypes: tuple[str, ...] | None = ("uint8",)
    channels: tuple[int, ...] | None = (1, 3)
    pages: bool = False
    profile: bool = False
    longest_side: int = 2**31 - 1

    @property
    def codec(self) -> ModuleType:
        """The module with this format's ``read`` and ``write``, imported when first needed."""
        return import_module(f"{__package__}.{self.module}")


_DEEP, _ALL = ("uint8", "uint16"), (1, 2, 3, 4)
FORMATS = (
    Format("PNG", (".png",), rb"\x89PNG", "png", ("bool", *_DEEP), _ALL, True, True, 1_000_000),
    Format("JPEG", (".jpg", ".jpeg"), rb"\xff\xd8\xff", "pillow", profile=True, longest_side=65500),
    Format("TIFF", (".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]", "tiff", None, None, True, True),
    Format("WebP", (".webp",), rb"RIFF....WEBP", "pillow", ("uint8",), (3, 4), True, True, 16383),
    Format("BMP", (".bmp",), rb"BM....\0\0\0\0", "pillow", ("bool", "uint8")),
    Format("NumPy", (".npy",), rb"\x93NUMPY", "npy", None, None, pages=True),
    Format("flow", (".flo",), rb"PIEH", "flo", None, None),
)
BY_EXTENSION = {extension: kind for kind in FORMATS for extension in kind.extensions}


def format_for(path: Path) -> Format:
    """Return the format that a file to be written gets from its extension."""
    if path.suffix.lower() not in BY_EXTENSION:
        raise ValueError(f"Cannot write {path}: its name must end in {', '.join(BY_EXTENSION)}.")
    return BY_EXTENSION[path.suffix.lower()]
