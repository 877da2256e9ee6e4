"""Launches the GPU's kernels. It leaves the caller's arrays alone until the results are back."""

import math
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from rtproc.kernels.covariances import PackedCovariances
from rtproc.kernels.cpu import Kernels
from rtproc.kernels.gpu.memory import DeviceArray, Queue
from rtproc.kernels.gpu.source import FIT_KERNELS, OPTIONS, covariance_source, spectral_source
from rtproc.kernels.series import PACKED_ROWS, Series
from rtproc.kernels.simd import ROW_SIZE
from rtproc.kernels.spectral.batch import Jobs, Request, Spectra, filter_and_fit
from rtproc.kernels.spectral.gates import PROGRESS_ROWS
from rtproc.kernels.spectral.job import Batch, Source, rows_of_room
from rtproc.model.stages import Context

MAX_BATCH_BYTES = 2**30  # so that every index fits an int
PIECE_BYTES = 4 * 2**20  # of samples: the next piece travels while this one is summed
SCRATCH_BYTES = 256 * 2**20  # for the fit, on each queue
MAX_TABLES = 16  # on each queue, of at most 0.5 MB
_BLOCK = 64  # threads, as in the launch bounds of spectral.cu
_WARP = 32


class _Slot(Queue):
    """A queue that keeps a batch's samples from its covariances to its fit."""

    def __init__(self, cupy: Any) -> None:
        super().__init__(cupy)
        self.series: Callable[[], Series | None] = lambda: None
        self.thread = 0  # the last that used it
        self.samples = self.empty("samples", (0,), np.float32)
        self._tables: dict[int, tuple[Any, Any, str]] = {}  # by id: host's, device's, buffer

    def tables(self, record: Any) -> Any:
        """A named tuple with its arrays on the device, to which they go only once."""
        found = self._tables.pop(id(record), None)
        if found is None:
            name = f"tables {len(self._tables)}"
            if len(self._tables) == MAX_TABLES:  # take the room of those longest unused
                name = self._tables.pop(next(iter(self._tables)))[2]
            arrays = {k: v for k, v in record._asdict().items() if isinstance(v, np.ndarray)}
            sent = dict(zip(arrays, self.upload_together(name, *arrays.values()), strict=True))
            found = record, record._replace(**sent), name
        self._tables[id(record)] = found
        return found[1]

    def room(self, segments: int, gates: int) -> tuple[int, DeviceArray]:
        """How many threads there is scratch space for, and that space: `[warp, row, item]`."""
        shape = rows_of_room(segments), ROW_SIZE * _WARP
        warps = min(-(-gates // _WARP), max(SCRATCH_BYTES // (4 * math.prod(shape)), 1))
        return warps * _WARP, self.empty("room", (warps, *shape), np.float32, writable=True)

    def send(self, series: Series) -> Iterator[range]:
        """Start to upload the samples. Yields the dwells of each piece."""
        ends = np.maximum.accumulate(series.rows.max(axis=(1, 2))) + 2 * series.gates
        item = series.samples.itemsize
        if ends[-1] * item > MAX_BATCH_BYTES:
            raise MemoryError(f"a batch has more than {MAX_BATCH_BYTES} bytes of samples")
        self.samples = self.empty("samples", (int(ends[-1]),), series.samples.dtype)
        first = sent = 0
        while first < len(ends):
            stop = max(int(np.searchsorted(ends, sent + PIECE_BYTES // item, "right")), first + 1)
            stop = min(stop, first + 65_535)  # the most blocks along a grid's second axis
            self.fill("samples", self.samples, series.samples, sent, int(ends[stop - 1]))
            yield range(first, stop)
            first, sent = stop, int(ends[stop - 1])
        self.series = weakref.ref(series)

    def int16_and_float32(self) -> tuple[DeviceArray, ...]:
        return tuple(
            self.samples if self.samples.dtype == dtype else DeviceArray(0, (0,), dtype, False)
            for dtype in (np.dtype(np.int16), np.dtype(np.float32))
        )


class Gpu(Kernels):
    """The first device that CUDA shows. Its errors reach the caller."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self.name = cupy.cuda.runtime.getDeviceProperties(0)["name"].decode(errors="replace")
        self._lock = threading.Lock()
        self._idle: list[_Slot] = []
        self._failed: list[_Slot] = []  # never freed: the device may still use their buffers
        self._kernels: dict[tuple[str, ...], list[Any]] = {}

    def covariances(self, series: Series, context: Context) -> PackedCovariances:
        kernel = self._compiled(("covariances",), covariance_source)
        count, gates = len(series.length), series.gates
        with self._slot() as slot:
            tables = slot.upload_together(
                "series", series.rows, series.scale, series.length, series.terms
            )
            packed = slot.zeros("packed", (count, PACKED_ROWS, gates), np.float32)
            missing = slot.zeros("missing", (count, gates), np.int32)
            for dwells in slot.send(series):
                grid = (math.ceil(gates / _BLOCK), len(dwells), series.terms.shape[1] + 1)
                arguments = (dwells.start, *slot.int16_and_float32(), *tables, packed, missing)
                slot.launch(kernel, grid, _BLOCK, *arguments)
            means, left_out = slot.finish(packed=packed, missing=missing)
            return PackedCovariances(means.copy(), left_out.copy() if left_out.any() else None)

    def filter_and_fit(self, request: Request, context: Context) -> Spectra:
        return filter_and_fit(request, partial(self._run, request.series))

    def _run(self, series: Series, jobs: Jobs) -> None:
        """As `spectral.batch.run_on_cpu`."""
        if not jobs:
            return
        source, batch = jobs[0][1].source, jobs[0][1].batch
        count, gates = batch.table.shape[1:]
        with self._slot() as slot:
            if slot.series() is not series:
                for _ in slot.send(series):
                    pass
            table = slot.zeros("table", batch.table.shape, np.float32)
            progress = slot.empty("progress", (PROGRESS_ROWS, count, gates), np.float32, True)
            own = (array for dwells, job in jobs for array in (dwells, job.source.skips))
            noise, packed, starts, scale, *sent = slot.upload_together(
                "fit", batch.noise, batch.packed, source.starts, source.scale, *own
            )
            for k, (dwells, job) in enumerate(jobs):
                if k:  # the tables of the job before may have to make room
                    slot.finish()
                there = job._replace(
                    source=Source._make(
                        (*slot.int16_and_float32(), starts, scale, sent[2 * k + 1])
                    ),
                    batch=Batch._make((noise, packed, table, progress)),
                    weather=slot.tables(job.weather),
                    clutter=slot.tables(job.clutter),
                )
                threads, room = slot.room(job.segments, len(dwells) * gates)
                queues = slot.zeros(
                    "queues", (len(FIT_KERNELS) - 1, 1 + len(dwells) * gates), np.int32
                )
                kernels = self._compiled(FIT_KERNELS, partial(spectral_source, there))
                grid = (math.ceil(threads / _BLOCK),)
                slot.launch(kernels, grid, _BLOCK, threads, sent[2 * k], there, room, queues)
            (batch.table[:],) = slot.finish(table=table)

    def _compiled(self, names: tuple[str, ...], source: Callable[[], str]) -> list[Any]:
        """CuPy compiles each source once, and keeps the result on disk."""
        with self._lock:
            if names not in self._kernels:
                module = self._cupy.RawModule(code=source(), options=OPTIONS)
                self._kernels[names] = [module.get_function(name) for name in names]
            return self._kernels[names]

    @contextmanager
    def _slot(self) -> Iterator[_Slot]:
        """A thread works on one batch at a time, so it keeps its slot until that batch is over."""
        thread = threading.get_ident()
        with self._lock:
            own = (slot for slot in self._idle if slot.thread == thread)
            free = (slot for slot in self._idle if slot.series() is None)
            if slot := next(own, None) or next(free, None):
                self._idle.remove(slot)
        slot = slot or _Slot(self._cupy)
        slot.thread = thread
        try:
            yield slot
        except BaseException:
            self._failed.append(slot)
            raise
        with self._lock:
            self._idle.append(slot)
