"""One way to write HDF5, from one process or collectively from many, with the same layout."""

import errno
import io
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import h5py
import numpy as np

from hpcoed.storage.files import FORMAT

Attributes = Mapping[str, Mapping[str, str]]  # by path in the file; parallel HDF5 needs fixed text


class Writer(Protocol):
    def __call__(self, path: Path, datasets: Mapping[str, Any], attributes: Attributes) -> None: ...


class Share(NamedTuple):
    """One rank's rows of every dataset. They follow those of the ranks below it."""

    path: Path
    rows: Mapping[str, Any]
    attributes: Attributes


def is_parallel() -> bool:
    return bool(h5py.get_config().mpi)


def describe() -> str:
    return f"h5py {h5py.__version__}, HDF5 {h5py.version.hdf5_version}"


def _label(file: Any, attributes: Attributes) -> None:
    file.attrs["format"] = FORMAT
    for path, values in attributes.items():
        node = file[path] if path in file else file.create_group(path)
        for name, text in values.items():
            node.attrs[name] = np.bytes_(text.encode())


def write_alone(path: Path, datasets: Mapping[str, Any], attributes: Attributes) -> None:
    """Built in memory, so that a full disk is a plain OSError and not a half-closed library."""
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        for name, values in datasets.items():
            file.create_dataset(name, data=values)
        _label(file, attributes)
    path.write_bytes(image.getbuffer())


def reserve(path: Path, size: int) -> None:
    """Fail now, on one rank, if the file will not fit: a failed collective write can hang."""
    size += 2**20
    if shutil.disk_usage(path.parent).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with open(path, "wb") as file:
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)  # quotas do not show in the free space
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise
    path.unlink()


def write_together(comm: Any, share: Share) -> None:
    """Called by every rank of `comm`, also those with no rows."""
    counts = np.array(comm.allgather([len(rows) for rows in share.rows.values()]), int)
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    with h5py.File(share.path, "w", driver="mpio", comm=comm) as file:
        for column, (name, rows) in enumerate(share.rows.items()):
            shape = (counts[:, column].sum(), *rows.shape[1:])
            dataset = file.create_dataset(name, shape, rows.dtype)
            if not dataset.size:
                continue
            # h5py's slicing skips an empty write, and the other ranks would wait for ever.
            place = dataset.id.get_space()
            memory = h5py.h5s.create_simple(rows.shape)
            if len(rows):
                first = counts[: comm.rank, column].sum()
                place.select_hyperslab((first, *[0] * (rows.ndim - 1)), rows.shape)
            else:
                place.select_none()
                memory.select_none()
            dataset.id.write(memory, place, np.ascontiguousarray(rows), dxpl=transfer)
        _label(file, share.attributes)


def read_all(source: Path | io.BytesIO) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """Every dataset, and every node's attributes."""
    datasets, attributes = {}, {}

    def visit(name: str, node: Any) -> None:
        attributes[name] = {
            k: v.decode() if isinstance(v, bytes) else v for k, v in node.attrs.items()
        }
        if isinstance(node, h5py.Dataset):
            datasets[name] = node[()]

    with h5py.File(
        source if isinstance(source, io.BytesIO) else io.BytesIO(source.read_bytes())
    ) as file:
        visit("/", file)
        file.visititems(visit)
    return datasets, attributes
