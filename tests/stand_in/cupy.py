"""A strict stand-in for the part of CuPy that dpty uses, for machines with no GPU.

Its arrays never mix with NumPy's, and reach the host only through `asnumpy`. Its RawModule builds the CUDA source for
the host, and runs the threads one after another. `test_gpu_build.py` holds its names to those of the real package.
"""

import ctypes
import os
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.fft

_moves = []  # ("up" or "down", bytes) of every transfer

_PRELUDE = """
#include <math.h>
#define __global__
#define __device__
struct Index { unsigned x, y; };
static thread_local Index gridDim, blockDim, blockIdx, threadIdx;
"""
# Backwards, because a GPU promises no order and a kernel that needs the natural one must fail.
_LAUNCHER = """
extern "C" void launch_{name}(unsigned blocks, unsigned batch, unsigned threads, {declared}) {{
    gridDim = {{blocks, batch}}, blockDim = {{threads, 1}};
    for (blockIdx.y = batch; blockIdx.y--;)
        for (blockIdx.x = blocks; blockIdx.x--;)
            for (threadIdx.x = threads; threadIdx.x--;) {name}({names});
}}
"""
_TYPES = {"int": np.int32, "float": np.float32, "Complex": np.complex64}


def _refuse(*_, **__):
    raise TypeError("Implicit move from the device to the host.")


def _inner(operand):
    if isinstance(operand, ndarray):
        return operand._values
    if type(operand) not in (int, float, complex):
        raise TypeError(f"Device arrays do not mix with {type(operand)}.")
    return operand


def _basic(key):
    if not all(one is None or type(one) in (int, slice) for one in (key if isinstance(key, tuple) else (key,))):
        raise TypeError(f"The index {key} would have to be moved to the device.")
    return key


def _operator(name):
    return lambda self, other: ndarray(getattr(self._values, name)(_inner(other)))


class ndarray:
    __array_ufunc__ = None
    __array__ = __array_function__ = __bool__ = __float__ = __int__ = __complex__ = __index__ = __iter__ = _refuse
    __add__, __iadd__, __mul__, __rtruediv__ = map(_operator, ["__add__", "__iadd__", "__mul__", "__rtruediv__"])

    def __init__(self, values):
        self._values = np.asarray(values)
        assert self._values.dtype in _TYPES.values(), "double precision is slow on most GPUs"

    shape = property(lambda self: self._values.shape)
    dtype = property(lambda self: self._values.dtype)
    size = property(lambda self: self._values.size)
    nbytes = property(lambda self: self._values.nbytes)
    imag = property(lambda self: ndarray(self._values.imag))

    def __len__(self):
        return len(self._values)

    def __getitem__(self, key):
        return ndarray(self._values[_basic(key)])

    def __setitem__(self, key, value):
        self._values[_basic(key)] = _inner(value)

    def conj(self):
        return ndarray(self._values.conj())

    def sum(self, axis=None):
        return ndarray(self._values.sum(axis))

    def max(self, axis=None):
        return ndarray(self._values.max(axis))

    def get(self):
        return asnumpy(self)


def array(obj, dtype=None, *, order="K"):
    copy = ndarray(np.array(obj._values if isinstance(obj, ndarray) else obj, dtype, order=order))
    if not isinstance(obj, ndarray):
        _moves.append(("up", copy.nbytes))
    return copy


def asarray(a, dtype=None, order=None):
    return ndarray(np.asarray(a._values, dtype, order)) if isinstance(a, ndarray) else array(a, dtype, order=order)


def asnumpy(a):
    _moves.append(("down", a.nbytes))
    return a._values.copy()


def zeros(shape, dtype):
    return ndarray(np.zeros(shape, dtype))


def empty(shape, dtype):
    return ndarray(np.full(shape, np.nan, dtype))


def _transform(function):
    return lambda a, *, norm=None: ndarray(function(a._values, norm=norm))


def _device_count():
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "0,1")
    return len(visible.split(",")) if visible else 0


fft = SimpleNamespace(fft2=_transform(scipy.fft.fft2), ifft2=_transform(scipy.fft.ifft2))
cuda = SimpleNamespace(runtime=SimpleNamespace(getDeviceCount=_device_count))


class RawModule:
    def __init__(self, code=None, *, options=()):
        self._library, self._kernels = _built(code, options)

    def get_function(self, name):
        def launch(grid, block, args):
            assert min(*grid, *block) > 0 and grid[1] < 2**16 and block[0] <= 1024
            passed = [_passed(*pair) for pair in zip(self._kernels[name], args, strict=True)]
            self._library[f"launch_{name}"](*grid, *block, *passed)

        return launch


@cache
def _built(code, options):
    """The library, and the parameters that each kernel declares."""
    found = re.findall(r'extern "C" __global__ void (\w+)\((.*?)\)', code, re.DOTALL)
    kernels = {name: [one.strip() for one in declared.split(",")] for name, declared in found}
    for name, declared in kernels.items():
        names = ", ".join(one.split()[-1] for one in declared)
        code += _LAUNCHER.format(name=name, declared=", ".join(declared), names=names)
    with tempfile.TemporaryDirectory() as folder:
        library = str(Path(folder, "kernels.so"))
        command = ["g++", "-O2", "-Wall", "-Werror", "-Wdouble-promotion", "-shared", "-fPIC", *options]
        subprocess.run([*command, "-x", "c++", "-", "-o", library], input=_PRELUDE + code, text=True, check=True)
        return ctypes.CDLL(library), kernels


def _passed(declared, value):
    """CuPy passes bytes unchecked, so any mismatch with the declaration is an error here."""
    kind = declared.split()[-2]
    if not kind.endswith("*"):
        assert type(value) is _TYPES[kind], f"{declared} got {type(value)}"
        return np.ctypeslib.as_ctypes_type(value.dtype)(value)
    if value is None:
        return None
    assert isinstance(value, ndarray), f"{declared} got {type(value)}"
    assert value.dtype == _TYPES[kind[:-1]] and value._values.flags.c_contiguous, f"{declared} got another layout"
    return ctypes.c_void_p(value._values.ctypes.data)
