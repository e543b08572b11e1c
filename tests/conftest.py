from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """The public evaluation images, which are not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the evaluation images (../shared/data) are not present")
    return folder
