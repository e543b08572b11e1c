"""Compile CUDA source as host C++, and launch its kernels on NumPy arrays."""

import ctypes
import hashlib
import os
import re
import shutil
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path

import numpy as np

COMPILER = shutil.which("gcc")
HERE = Path(__file__).parent

flags = ["-O1"]
backwards = False
"""Whether the last thread of a block goes first."""
last_blocks = None
"""If set, only this many blocks run, from the end of the grid."""

_running = threading.Lock()  # Shared memory is static.


def kernel_names(code):
    return re.findall(r"^KERNEL void (\w+)", code, re.MULTILINE)


def run(code, name, grid, block, arguments):
    """Launch a kernel, with the checks that a device makes and some that it cannot."""
    ((blocks,), (threads,)) = grid, block
    if not (0 < blocks < 2**31 and 0 < threads <= 1024):
        raise RuntimeError(f"CUDA cannot launch {blocks} blocks of {threads} threads.")
    with _running:
        library = _build(code, tuple(flags))
        signature = library[f"signature_of_{name}"]
        signature.restype = ctypes.c_char_p
        wanted, given = signature().decode(), "".join(map(_code, arguments))
        if given != wanted:
            raise TypeError(f"{name} takes {wanted}, but was given {given}.")
        packed = b"".join(_bytes(argument).ljust(8, b"\0") for argument in arguments)
        first = max(blocks - (last_blocks or blocks), 0)
        if not library[f"launch_{name}"](packed, first, blocks, threads, backwards):
            raise RuntimeError(f"The threads of {name} did not all reach the same barrier.")


def _code(argument):
    if isinstance(argument, np.ndarray) and not argument.flags.c_contiguous:
        raise ValueError("A kernel sees only a pointer, so its arrays must be contiguous.")
    code = {"int32": "i", "int64": "q", "float32": "f", "float64": "d"}[argument.dtype.name]
    return code.upper() if isinstance(argument, np.ndarray) else code


def _bytes(argument):
    is_array = isinstance(argument, np.ndarray)
    return (np.uintp(argument.ctypes.data) if is_array else argument).tobytes()


@cache
def _build(code, flags):
    exports = [f"EXPORT({name})" for name in kernel_names(code)]
    code = code.replace('extern "C" ', "")  # GCC cannot give a coroutine C linkage.
    text = "\n".join([(HERE / "host.h").read_text(), code, *exports])
    command = [COMPILER, "-std=c++20", "-ffp-contract=off", "-fno-exceptions", "-fPIC", *flags]
    digest = hashlib.sha256(repr((command, text)).encode()).hexdigest()[:24]
    library = HERE / "__pycache__" / f"{digest}.so"
    if not library.exists():
        library.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=library.parent) as folder:
            built = Path(folder) / library.name
            command += ["-shared", "-xc++", "-", "-o", built]
            plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
            done = subprocess.run(command, input=text, text=True, capture_output=True, env=plain)
            if done.returncode:
                raise RuntimeError(done.stderr)
            built.replace(library)
    return ctypes.CDLL(str(library))
