"""Writing HDF5, and netCDF-4 as the kind of HDF5 that it is.

All formats are written through h5py. It locks HDF5 against other threads, which the netCDF
library does not, and it takes chunks that we compress ourselves with ISA-L: ordinary deflate,
several times faster than zlib's.
"""

import contextlib
import functools
import io
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import h5py
import numpy as np
from h5py.h5d import DatasetID
from isal import isal_zlib
from numpy.typing import NDArray

from rtproc.files.folder import WorkFile
from rtproc.priority import give_way

_CHUNK_BYTES = 2**18  # stays in the cache between shuffling and deflating
_ALL = h5py.h5s.ALL
_IN_ORDER = h5py.h5p.create(h5py.h5p.DATASET_CREATE)  # netCDF keeps attributes in their order
_IN_ORDER.set_attr_creation_order(h5py.h5p.CRT_ORDER_TRACKED | h5py.h5p.CRT_ORDER_INDEXED)
_IN_ORDER.set_obj_track_times(False)


class _Shield(io.RawIOBase):
    """Hides a failed write from HDF5, which could then neither close the file nor exit cleanly."""

    def __init__(self, work: WorkFile) -> None:
        self._work = work
        self.error: OSError | None = None

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._work.file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int | None:
        return self._work.file.readinto(buffer)

    def write(self, data: Any) -> int:
        self._attempt(self._work.write, data)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self._attempt(self._work.file.truncate, size)
        return size or 0

    def _attempt(self, action: Any, argument: Any) -> None:
        if self.error is None:
            try:
                action(argument)
            except OSError as error:
                self.error = error.with_traceback(None)


@contextlib.contextmanager
def create(work: WorkFile) -> Iterator[h5py.File]:
    shield = _Shield(work)
    try:
        with h5py.File(shield, "w", libver=("v108", "v108"), track_order=True) as file:
            yield file
    finally:
        if shield.error:
            raise shield.error


def set_attributes(node: Any, attributes: Mapping[str, Any]) -> None:
    """Text becomes fixed-length, null-terminated strings, as ODIM and netCDF want. Skips None."""
    give_way()
    owner = node.id if isinstance(node, h5py.HLObject) else node
    for name, value in attributes.items():
        if value is None:
            continue
        if isinstance(value, str):
            text = value.encode(errors="replace")
            array = np.array(text, f"S{len(text) + 1}")
            kind = _text_kind(array.itemsize)
        else:
            array = np.asarray(value, order="C")
            kind = _kind(array.dtype)
        h5py.h5a.create(owner, name.encode(), kind, _space(array.shape)).write(array, kind)


# A file has hundreds of small objects, and describing each anew took longer than its fields.
@functools.lru_cache(256)
def _text_kind(size: int) -> Any:
    kind = h5py.h5t.C_S1.copy()
    kind.set_size(size)
    return kind


_kind = functools.lru_cache(64)(h5py.h5t.py_create)
_space = functools.lru_cache(64)(h5py.h5s.create_simple)


def _plain_dataset(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: Any) -> DatasetID:
    return h5py.h5d.create(group.id, name.encode(), _kind(dtype), _space(shape), _IN_ORDER)


def write_rows(
    group: h5py.Group,
    name: str,
    shape: tuple[int, int],
    dtype: np.dtype[Any],
    blocks: Iterable[NDArray[Any]],
    compress: bool,
) -> h5py.Dataset:
    """A two-dimensional dataset from consecutive blocks of its rows."""
    if not compress:
        dataset = h5py.Dataset(_plain_dataset(group, name, shape, dtype))
        row = 0
        for block in blocks:
            dataset[row : row + len(block)] = block
            row += len(block)
        return dataset
    rows = min(shape[0], max(1, _CHUNK_BYTES // (shape[1] * dtype.itemsize)))
    filters = {"shuffle": True, "compression": "gzip", "compression_opts": 1}
    dataset = group.create_dataset(
        name, shape, dtype, chunks=(rows, shape[1]), track_order=True, **filters
    )
    for index, planes in enumerate(_shuffled(blocks, rows, shape[1], dtype.itemsize)):
        dataset.id.write_direct_chunk((index * rows, 0), isal_zlib.compress(planes.data, 1))
    return dataset


def _shuffled(
    blocks: Iterable[NDArray[Any]], rows: int, columns: int, item_bytes: int
) -> Iterator[NDArray[np.uint8]]:
    """Chunks of `rows` rows as HDF5's shuffle filter leaves them: all first bytes, and so on."""
    planes = np.zeros((item_bytes, rows, columns), np.uint8)
    filled = 0
    for block in blocks:
        rest = block.view(np.uint8).reshape(len(block), columns, item_bytes).transpose(2, 0, 1)
        while count := min(rows - filled, rest.shape[1]):
            planes[:, filled : filled + count] = rest[:, :count]
            rest = rest[:, count:]
            filled = (filled + count) % rows
            if not filled:
                yield planes
    if filled:
        planes[:, filled:] = 0
        yield planes


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    data: Any
    attributes: Mapping[str, Any] = {}


class NetcdfGroup:
    """A group in netCDF-4's conventions, where a dimension is an HDF5 dimension scale."""

    def __init__(self, group: h5py.Group, parent: "NetcdfGroup | None" = None) -> None:
        self.group = group
        self._scales: dict[str, DatasetID] = {}
        self._in_file: list[str] = parent._in_file if parent else []

    def subgroup(self, name: str) -> "NetcdfGroup":
        return NetcdfGroup(self.group.create_group(name, track_order=True), self)

    def add(self, variables: Mapping[str, Variable]) -> None:
        """A coordinate must come before the variables that lie along it."""
        for name, (dimensions, data, attributes) in variables.items():
            array = np.asarray(data, order="C")
            for dimension, size in zip(dimensions, array.shape, strict=True):
                if dimension != name and dimension not in self._scales:
                    label = f"This is a netCDF dimension but not a netCDF variable.{size:10d}"
                    scale = _plain_dataset(self.group, dimension, (size,), np.dtype("f4"))
                    self._scale(dimension, scale, label)
            if array.dtype.kind == "U":
                texts = array.astype(h5py.string_dtype())
                dataset = self.group.create_dataset(name, data=texts, track_order=True).id
            else:
                dataset = _plain_dataset(self.group, name, array.shape, array.dtype)
                dataset.write(_ALL, _ALL, array, _kind(array.dtype))
            if dimensions == (name,):
                self._scale(name, dataset, name)
                dimensions = ()
            self.describe(dataset, dimensions, attributes)

    def describe(
        self, dataset: DatasetID, dimensions: tuple[str, ...], attributes: Mapping[str, Any]
    ) -> None:
        for axis, dimension in enumerate(dimensions):
            h5py.h5ds.attach_scale(dataset, self._scales[dimension], axis)
        set_attributes(dataset, attributes)

    def _scale(self, name: str, dataset: DatasetID, label: str) -> None:
        h5py.h5ds.set_scale(dataset, label.encode())
        set_attributes(dataset, {"_Netcdf4Dimid": np.int32(len(self._in_file))})
        self._in_file.append(name)
        self._scales[name] = dataset
