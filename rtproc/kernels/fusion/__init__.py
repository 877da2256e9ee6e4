"""Runs a function of numpy formulas as one vector loop along each ray.

Numpy passes over memory once for each operator, and holds Python's lock between them. A `fused`
function is instead run once on stand-ins that record its arithmetic, and LLVM compiles that record.
The function stays plain numpy: `NUMBA_DISABLE_JIT=1` runs it as it is written.

- Arrays broadcast to `[ray, gate]`, and may lie in tuples, dicts and dataclasses.
- Arithmetic is in float32, and logarithms and angles are within a few of its last digits.
- An `if` may test anything but an array or a float. Each new value of such a thing compiles again.
- A module's constants are read once.
- There is no indexing, and nothing changes in place. `shifted` reaches other gates of the ray.
"""

from rtproc.kernels.fusion.calling import fused
from rtproc.kernels.fusion.tracing import shifted, to_complex

__all__ = ["fused", "shifted", "to_complex"]
