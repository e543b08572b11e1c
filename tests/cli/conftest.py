from types import SimpleNamespace

import numpy as np
import pytest

from sklearn_blade import make_dead_leaves, write_image
from sklearn_blade.cli import main


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder; its words are split at spaces unless given apart."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        try:
            status = main([*line.split(), *map(str, more)])
        except SystemExit as exit:
            status = exit.code
        out, err = capsys.readouterr()
        errors, warnings = (
            [line for line in err.splitlines() if line.startswith(f"sklearn-blade: {level}: ")]
            for level in ("error", "warning")
        )
        return SimpleNamespace(status=status, out=out, err=err, errors=errors, warnings=warnings)

    return run


@pytest.fixture
def photo(tmp_path):
    """A small colour image, also saved as in.png."""
    image = make_dead_leaves(1, shape=(40, 56), color=True, random_state=0)[0]
    image = np.rint(255 * image).astype(np.uint8)
    write_image(tmp_path / "in.png", image)
    return image
