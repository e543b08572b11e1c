"""The package must load where Numba has nowhere to keep its cache."""

import os
import subprocess
import sys
from pathlib import Path

import sklearn_blade

SCRIPT = """
import sklearn_blade, sklearn_blade.backends.cpu, sklearn_blade.cli.demo
[getattr(sklearn_blade, name) for name in sklearn_blade.__all__]
"""


def test_import_needs_no_cache_folder():
    # This locator serves only notebook cells, so it finds no folder for any of our files.
    environment = {**os.environ, "NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        env=environment,
        cwd=Path(sklearn_blade.__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
