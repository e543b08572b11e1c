"""The version of saved state, which pickles and model files share."""

from typing import Any

FORMAT_VERSION = 1


def check_format_version(version: Any) -> int:
    """Return the version if this release can read it."""
    if type(version) is not int or version < 1:
        raise ValueError(f"the model's format version, {version!r}, is not valid")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"the model was saved by a newer sklearn-blade (format version {version}; this one "
            f"reads up to {FORMAT_VERSION}). Upgrade sklearn-blade to load it"
        )
    return version
