"""Machine code from LLVM's text, kept on disk beside numba's."""

import ctypes
import hashlib
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from llvmlite import binding as llvm
from numba import config
from numba.core.codegen import get_host_cpu_features

from rtproc.kernels.compiled import cache_folder

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 3)
_DIGEST_BYTES = 16


class Compiled:
    """`run` is the function of `loops`, and gives up Python's lock. It lives as long as this."""

    def __init__(self, description: bytes, write: Callable[[], str]) -> None:
        """`write` gives the text, and is called only if no code is kept for this description."""
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        cpu = llvm.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME
        features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(cpu, features, jit=True)
        name = _digest(repr((cpu, features, llvm.llvm_version_info)).encode() + description).hex()
        path = cache_folder() and Path(cache_folder(), f"fused-{name}.o")
        code = _read(path) if path else None
        if code is None:
            module = llvm.parse_assembly(write())
            module.triple, module.data_layout = target.triple, str(machine.target_data)
            module.verify()
            code = machine.emit_object(module)
            if path:
                _keep(path, code)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.run = _SIGNATURE(self._engine.get_function_address("run"))


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=_DIGEST_BYTES).digest()


def _read(path: Path) -> bytes | None:
    """None if the file is missing or damaged."""
    with suppress(OSError):
        content = path.read_bytes()
        if content[:_DIGEST_BYTES] == _digest(content[_DIGEST_BYTES:]):
            return content[_DIGEST_BYTES:]
    return None


def _keep(path: Path, code: bytes) -> None:
    own = path.with_suffix(f".{os.getpid()}.{threading.get_ident()}")
    with suppress(OSError):  # the next run compiles it again
        try:
            own.write_bytes(_digest(code) + code)
            own.replace(path)
        finally:
            own.unlink(missing_ok=True)
