"""Read and write image files as people really have them."""

from .conversion import FormatWarning
from .metadata import Metadata
from .reading import read_image
from .writing import write_image

__all__ = ["FormatWarning", "Metadata", "read_image", "write_image"]
