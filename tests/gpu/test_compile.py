"""What can be checked with CuPy and NVRTC but no device, and the checks of the stand-in itself."""

import hashlib
import inspect
import re

import numpy as np
import pytest
from numba import njit

from rtproc.kernels.gpu import checks, memory, source
from rtproc.kernels.gpu.backend import Gpu
from rtproc.kernels.gpu.translate import Translation, UntranslatableError
from tests.gpu.nvrtc import compile_with
from tests.gpu.standin import DeviceError

# The fit takes some 8 seconds for each: the oldest, the data centres' and the newest.
FIT_ARCHITECTURES = (75, 90, 120)


def test_nvrtc_compiles_what_the_back_end_hands_to_cupy(real_cupy, standin, built):
    checks.self_test(Gpu(standin))
    nvrtc, kernels = real_cupy.cuda.nvrtc, set()
    for code, options in standin.device.sources.items():
        names = re.findall(r"__global__ void (\w+)", code)
        kernels.update(names)
        # What `RawModule` adds. The first call raises if CuPy cannot find CUDA's headers.
        options = real_cupy._core.core.assemble_cupy_compiler_options(options)
        options += ("-ftz=true", "--device-as-default-execution-space")
        for each in FIT_ARCHITECTURES if "screen" in names else nvrtc.getSupportedArchs():
            key = repr((code, options, each, nvrtc.getVersion())).encode()
            binary = built / f"{hashlib.sha256(key).hexdigest()[:20]}.cubin"
            if not binary.exists():
                program = real_cupy.cuda.compiler._NVRTCProgram(code, method="cubin")
                binary.write_bytes(program.compile((*options, f"-arch=sm_{each}"))[0])
            content = binary.read_bytes()
            assert content.startswith(b"\x7fELF")
            assert all(f".text.{name}\0".encode() in content for name in names)
    assert kernels == {"covariances", *source.FIT_KERNELS}


def test_cuda_12_compiles_it_for_an_old_card_in_128_registers_with_no_spills(real_cupy, standin):
    checks.self_test(Gpu(standin))
    for code, options in standin.device.sources.items():
        more = ("-ftz=true", "--device-as-default-execution-space", "--ptxas-options=-v")
        binary, log = compile_with(12, code, (*options, *more, "-arch=sm_61"))
        assert binary.startswith(b"\x7fELF")
        assert max(map(int, re.findall(r"Used (\d+) registers", log))) <= 128
        assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}


def parameters(function):
    """(name, is optional) of each. Cython puts the signature in the first line of the docstring."""
    try:
        found = inspect.signature(function).parameters.values()
        pairs = [(p.name, p.default is not p.empty or "VAR" in p.kind.name) for p in found]
    except ValueError:
        texts = re.match(r"[\w.]+\((.*?)\)( -> .*)?\n", function.__doc__ + "\n")[1].split(", ")
        pairs = [(t.split("=")[0].split()[-1].strip("*"), "=" in t or "*" in t) for t in texts]
    return [pair for pair in pairs if pair[0] not in ("self", "")]


def test_the_stand_in_takes_no_call_that_cupy_would_refuse(real_cupy, standin):
    pairs = [(standin.RawModule, real_cupy.RawModule), (standin.RawKernel, real_cupy.RawKernel)]
    cuda = real_cupy.cuda
    for ours, theirs in ((standin.cuda, cuda), (standin.cuda.runtime, cuda.runtime)):
        pairs += [(v, getattr(theirs, name)) for name, v in vars(ours).items() if name != "runtime"]
    for ours, theirs in list(pairs):
        for name, method in vars(ours).items() if isinstance(ours, type) else ():
            if callable(method) and not re.match("__init__|__new__|_[a-z]", name):
                pairs.append((method, getattr(theirs, name)))
    assert len(pairs) > 20
    for ours, theirs in pairs:
        if isinstance(ours, int):
            assert ours == theirs
        elif ours is not standin.RawKernel:  # only modules make those
            given, offered = inspect.signature(ours).parameters, parameters(theirs)
            placed = [n for n, p in given.items() if n != "self" and p.kind is not p.KEYWORD_ONLY]
            assert placed == [name for name, _ in offered[: len(placed)]], ours
            assert set(given) - {"self"} <= dict(offered).keys(), ours
            assert all(optional or name in given for name, optional in offered), ours
    not_ready = real_cupy.cuda.runtime.CUDARuntimeError(memory._NOT_READY)
    assert "cudaErrorNotReady" in str(not_ready)


@njit
def awkward(n, x):
    """Where C++ and Python differ."""
    total = 0.0
    for k in range(n, -4, -3):
        if k == 1:
            continue
        total += k // 2 + k % 3 + k / 4 + (k or 2) ** 2
    k = complex(total, 1) * 1j  # the same name, another type
    a, b = min(x, 1.0), max(1.0, x)
    a, b = b, a
    while True:
        n -= 1
        if not -2 < n < 9:
            break
    return k.imag + a + (b != b) + (n or 5) + abs(-x * 0 if x == x else -0.5)


@njit
def narrowing(n, x):
    for _ in range(3):
        n += x
    return n


@njit
def allocating(n, x):
    return np.zeros(n).sum()


def run(standin, body, definitions=""):
    """Two threads on an array of three."""
    code = source._read("arrays.cuh", "python.cuh") + definitions
    code += f'extern "C" __global__ void probe(Array<float, 1> out) {{ {body} }}'
    kernel = standin.RawModule(code, options=source.OPTIONS).get_function("probe")
    queue = memory.Queue(standin)
    out = queue.zeros("out", (3,), np.float32)
    queue.launch([kernel], (1,), 2, out)
    return queue.finish(out=out)[0]


def translated(standin, function):
    translation = Translation({})
    call = f"{translation.name(function)}(7, threadIdx.x ? py::not_a_number() : 0.25f)"
    return run(standin, f"out(int(threadIdx.x)) = {call};", "".join(translation.definitions))


def test_translation_keeps_pythons_meaning(standin):
    expected = [awkward.py_func(7, 0.25), awkward.py_func(7, np.nan), 0]
    assert translated(standin, awkward).tolist() == expected


def test_what_cannot_be_translated_is_refused(standin):
    with pytest.raises(DeviceError, match="a variable must keep one type"):
        translated(standin, narrowing)
    with pytest.raises(UntranslatableError, match=r"test_compile.py:\d+: no CUDA for `np.zeros"):
        translated(standin, allocating)


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        ("out(2 + int(threadIdx.x)) = 1;", "index 3 is outside an axis of 3"),
        ("out(0) += 1;", "race"),
        ("out.data += 1 << 27; out(int(threadIdx.x)) = 1;", "outside device memory"),
    ],
)
def test_the_stand_in_catches(standin, body, fault):
    with pytest.raises(DeviceError, match=fault):
        run(standin, body)


def test_the_stand_in_catches_a_kernel_that_does_not_wait_for_its_upload(standin, monkeypatch):
    monkeypatch.setattr(standin.cuda.Stream, "wait_event", lambda self, event: None)
    with pytest.raises((DeviceError, checks.MismatchError)):
        checks.self_test(Gpu(standin))
