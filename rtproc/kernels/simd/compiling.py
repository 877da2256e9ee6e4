"""The decorators of vector code. They use numba's internals, so its version is capped."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.core.extending import _Intrinsic
from numba.extending import intrinsic

from rtproc.kernels.compiled import cached_kernel, part_of_kernels

# "contract" allows fused multiply-adds. The other fast-math flags would break tests for NaN.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Any) -> Any:
    """A compiled, cached function that Python calls."""
    return cached_kernel(unrolls=False, **_OPTIONS)(function)


def unrolled_kernel(function: Any) -> Any:
    return cached_kernel(unrolls=True, **_OPTIONS)(function)


def helper(function: Any, forceinline: bool = False) -> Any:
    """A function that is compiled into the kernels that call it. From Python it runs as Python.

    It cannot allocate, and so counts no references to arrays, which would cost more than its sums.
    """
    # Left unsaid, `forceinline` would be inherited from the first caller.
    return part_of_kernels(function, **_OPTIONS, forceinline=forceinline, _nrt=False)


def inlined(function: Any) -> Any:
    return helper(function, forceinline=True)


def primitive(in_python: Callable[..., Any]) -> Callable[[Any], Any]:
    """Like numba's `intrinsic`, with what the function does when Python calls it."""

    def decorate(typing_function: Any) -> Any:
        made = intrinsic(typing_function)
        made.__class__, made.in_python = _Primitive, in_python
        return made

    return decorate


class _Primitive(_Intrinsic):  # type: ignore[misc]
    def __call__(self, *arguments: Any) -> Any:
        result = self.in_python(*arguments)
        return result.view(Values) if isinstance(result, np.ndarray) else result


class Values(np.ndarray):
    """Lanes in Python. Like numbers, they are replaced by `+=` and not changed."""

    __iadd__, __isub__, __imul__ = np.ndarray.__add__, np.ndarray.__sub__, np.ndarray.__mul__  # type: ignore
    __iand__, __ior__ = np.ndarray.__and__, np.ndarray.__or__  # type: ignore
