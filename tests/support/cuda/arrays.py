"""An array that holds host memory, but is at least as strict as one on a GPU."""

import sys
import threading
from collections import Counter
from types import SimpleNamespace

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from support.cuda import api

FIRST_DEVICE = 100
"""No real device has this number, so nothing that is cached for one reaches the stand-in."""

traffic = Counter()
"""The number of "uploads", "downloads" and "launches" so far."""

_VIEWS = {"broadcast_to", "moveaxis", "ndim", "shape", "swapaxes", "transpose", "view"}
_READ_BACK = {"flatnonzero", "get", "item", "nonzero", "tolist"}


class Device:
    """As in CUDA, every thread starts on the first device."""

    _local = threading.local()

    def __init__(self, device=None):
        self.id = self.current() if device is None else device

    @classmethod
    def current(cls):
        return getattr(cls._local, "id", FIRST_DEVICE)

    def __enter__(self):
        self._before, self._local.id = self.current(), self.id
        return self

    def __exit__(self, *error):
        self._local.id = self._before


class DeviceArray(NDArrayOperatorsMixin):
    """Stands in for ``cupy.ndarray``."""

    def __init__(self, memory, device=None):
        self.memory, self.device = np.asarray(memory), Device(device)

    def __getattr__(self, name):
        if name in api.ATTRIBUTES:
            return wrap(getattr(self.memory, name), self.device.id)
        if name not in api.METHODS:
            raise AttributeError(f"The stand-in's arrays have no {name!r}; see api.py.")
        function = np.ndarray.copy if name == "get" else getattr(np.ndarray, name)
        method = checked(name, function, api.METHODS[name], bound=True)
        return lambda *arguments, **options: method(self, *arguments, **options)

    @property
    def flags(self):
        flags = self.memory.flags
        return SimpleNamespace(c_contiguous=flags.c_contiguous, f_contiguous=flags.f_contiguous)

    def __array__(self, *arguments, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        if ufunc is np.matmul and not options:
            return wrap(np.matmul(*unwrap(inputs)))
        if method != "__call__" or ufunc.__name__ not in api.UFUNCS:
            return NotImplemented
        return elementwise(ufunc, *inputs, **options)

    def __array_function__(self, function, types, arguments, options):
        own = getattr(sys.modules["cupy"], function.__name__, None)
        return own(*arguments, **options) if own else NotImplemented

    def __len__(self):
        return len(self.memory)

    def __iter__(self):
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index):
        index = _index(index)
        result = self.memory[index]
        if isinstance(result, np.generic):  # CuPy has no scalars: this is a view too.
            result = self.memory[(*index, ...)]
        return DeviceArray(result, self.device.id)

    def __setitem__(self, index, value):
        if isinstance(value, list | tuple):
            raise TypeError("A sequence cannot be assigned to a device array.")
        unwrap(self)[_index(index)] = unwrap(value)

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def __format__(self, spec):
        return format(self.get(), spec)

    def __reduce__(self):
        return DeviceArray, (self.get(),)


def wrap(value, device=None):
    if isinstance(value, tuple):
        return tuple(wrap(item, device) for item in value)
    return DeviceArray(value, device) if isinstance(value, np.ndarray | np.generic) else value


def unwrap(value, any_device=False):
    """Return the memory behind an argument, refusing arrays that are anywhere else."""
    if isinstance(value, DeviceArray):
        if not any_device and value.device.id != Device.current():
            raise ValueError("The array is not on the current device.")
        return value.memory
    if isinstance(value, np.ndarray):
        raise TypeError("A NumPy array was mixed with device arrays.")
    if isinstance(value, list | tuple):
        return type(value)(unwrap(item, any_device) for item in value)
    return value


def elementwise(ufunc, *inputs, out=None, dtype=None):
    if any(isinstance(value, list | tuple) for value in inputs):
        raise TypeError("A sequence was mixed with device arrays.")
    with np.errstate(all="ignore"):  # A GPU gives no warnings.
        result = ufunc(*unwrap(inputs), out=unwrap(out), dtype=dtype, order="C")
    return wrap(result) if out is None else out[0] if isinstance(out, tuple) else out


def check_call(name, parameters, arguments, options):
    positional, keywords = api.split(parameters)
    too_many = len(arguments) > len(positional) and parameters != "..."
    if too_many or options.keys() - {*positional, *keywords}:
        raise TypeError(f"The stand-in offers only {name}({parameters}); see api.py.")


def checked(name, function, parameters, bound=False):
    """Return a NumPy function that takes and gives device arrays, as CuPy's would."""
    takes_array = bound or api.split(parameters)[0][0] not in ("shape", "start")

    def call(*arguments, **options):
        check_call(name, parameters, arguments[bound:], options)
        first = arguments[0] if parameters.startswith("tup") else arguments[:1]
        if takes_array and not all(isinstance(array, DeviceArray) for array in first):
            raise TypeError(f"{name} needs device arrays.")
        if parameters.startswith("tup") and not isinstance(first, list | tuple):
            raise TypeError(f"{name} needs a sequence.")
        if not takes_array and any(isinstance(a, DeviceArray) for a in arguments):
            raise TypeError(f"{name} takes host numbers.")
        anywhere = name in _VIEWS or name == "get"
        options = {key: unwrap(value) for key, value in options.items()}
        with np.errstate(all="ignore"):
            result = function(*unwrap(arguments, anywhere), **options)
        traffic["downloads"] += name in _READ_BACK
        if name in ("get", "item", "tolist"):
            return result
        if name == "count_nonzero":
            result = np.asarray(result)
        return wrap(result, arguments[0].device.id if anywhere else None)

    return call


def _index(index):
    index = index if isinstance(index, tuple) else (index,)
    for part in index:
        if isinstance(part, list):
            traffic["uploads"] += 1
        elif isinstance(part, DeviceArray) and part.dtype == bool:
            traffic["downloads"] += 1  # The size of the result has to come back.
    return unwrap(index)
