"""A stand-in for CuPy: kernels run in the emulator, and everything else in NumPy."""

import os
import sys
from contextlib import contextmanager, nullcontext
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
from support.cuda import api, emulator
from support.cuda.arrays import (
    Device,
    DeviceArray,
    check_call,
    checked,
    elementwise,
    traffic,
    unwrap,
)

KINDS = ["emulated", "device"]


class RawKernel:
    def __init__(self, code, name, options=()):
        self.code, self.name = code, name

    def __call__(self, grid, block, args):
        traffic["launches"] += 1
        emulator.run(self.code, self.name, grid, block, unwrap(args))


def asarray(*arguments, **options):
    check_call("asarray", api.FUNCTIONS["asarray"], arguments, options)
    options.pop("blocking", None)
    a, *rest = arguments
    if isinstance(a, DeviceArray) and a.device.id == Device.current():
        memory = np.asarray(a.memory, *rest, **options)
        return a if memory is a.memory else DeviceArray(memory)
    traffic["uploads"] += 1
    memory = np.array(a.memory if isinstance(a, DeviceArray) else a, *rest, **options)
    if memory.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {memory.dtype}")
    return DeviceArray(memory.astype(memory.dtype.newbyteorder("="), copy=False))


def _dirty(allocate):
    def call(*arguments, **options):
        memory = allocate(*arguments, **options)
        memory[...] = np.nan if memory.dtype.kind in "fc" else 77
        return memory

    return call


def _assemble():
    module = ModuleType("cupy")
    runtime = SimpleNamespace(getDevice=Device.current, getDeviceCount=lambda: 2)
    module.cuda = SimpleNamespace(Device=Device, get_current_stream=nullcontext, runtime=runtime)
    module.fft = SimpleNamespace()
    own = {
        "argsort": partial(np.argsort, stable=True),
        "empty": _dirty(np.empty),
        "empty_like": _dirty(np.empty_like),
    }
    for path, parameters in api.FUNCTIONS.items():
        inner, _, name = path.rpartition(".")
        target, origin = (module.fft, np.fft) if inner else (module, np)
        setattr(target, name, checked(name, own.get(name, getattr(origin, name)), parameters))
    for name in api.UFUNCS:
        setattr(module, name, partial(elementwise, getattr(np, name)))
    for name in api.CONSTANTS:
        setattr(module, name, getattr(np, name))
    module.asarray, module.ndarray, module.RawKernel = asarray, DeviceArray, RawKernel
    return module


STAND_IN = _assemble()


def missing(reason):
    """Skip for want of a tool that CI must have."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@contextmanager
def cupy_of_kind(kind):
    """Make ``import cupy`` give the stand-in, or the real one if it has a device."""
    if kind == "device":
        from sklearn_blade.backends.cuda.runtime import import_cupy

        try:
            cupy = import_cupy()
        except (ImportError, RuntimeError):
            pytest.skip("no CuPy with a CUDA device")
        yield cupy
        return
    if not emulator.COMPILER:
        missing("emulating CUDA needs GCC 11 or later, with C++")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", STAND_IN)
        yield STAND_IN
