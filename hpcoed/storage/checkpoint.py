"""The set of finished tasks, kept in a few files that are written once and never changed."""

import io
import logging
import re
import time
import zlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcoed.storage import hdf5
from hpcoed.storage.files import check_format, drafted, publish

log = logging.getLogger("hpcoed")

_NAME = re.compile(r"(\d{8})-([0-9a-f]{8})\.h5")  # a serial number, and the whole file's CRC-32
_MOST_FILES = 8


def as_datasets(payloads: Mapping[str, bytes]) -> dict[str, Any]:
    """Records as three flat arrays, which ranks can write end to end."""
    keys = [key.encode() for key in payloads]
    sizes = [[len(key), len(payload)] for key, payload in zip(keys, payloads.values(), strict=True)]
    return {
        "sizes": np.array(sizes, np.int64).reshape(-1, 2),
        "keys": np.frombuffer(b"".join(keys), np.uint8),
        "records": np.frombuffer(b"".join(payloads.values()), np.uint8),
    }


def _payloads(path: Path, image: bytes) -> dict[str, bytes]:
    datasets, attributes = hdf5.read_all(io.BytesIO(image))
    check_format(path, attributes["/"].get("format"))
    ends = datasets["sizes"].cumsum(0)
    spans = zip((ends - datasets["sizes"]).tolist(), ends.tolist(), strict=True)
    keys, records = datasets["keys"].tobytes(), datasets["records"]
    return {keys[a[0] : b[0]].decode(): records[a[1] : b[1]].tobytes() for a, b in spans}


class Checkpoint:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.payloads: dict[str, bytes] = {}
        self.unsaved: dict[str, None] = {}
        self.seconds = 0.0
        self._files: dict[Path, list[str]] = {}
        self._notes: set[str] = set()
        self._serial = 0
        for draft in folder.glob(f".{'[0-9]' * 8}.h5.part"):
            draft.unlink()
        for path in sorted(folder.glob("*.h5")):
            self._read(path)

    def _read(self, path: Path) -> None:
        if not (name := _NAME.fullmatch(path.name)):
            return
        image = path.read_bytes()
        self._serial = max(self._serial, int(name[1]))
        if zlib.crc32(image) != int(name[2], 16):
            log.warning(f"{path} is damaged (its checksum is wrong); its work will be done again.")
            path.replace(path.with_suffix(".damaged"))
            return
        payloads = _payloads(path, image)
        self.payloads.update(payloads)
        self._files[path] = list(payloads)

    def put(self, key: str, payload: bytes) -> None:
        self.payloads[key], self.unsaved[key] = payload, None

    def note(self, key: str, payload: bytes) -> None:
        """A record that waits for others, since job scripts take any new file for progress."""
        self.put(key, payload)
        self._notes.add(key)

    def keep_only(self, wanted: Callable[[str], bool]) -> None:
        """Forget other records; they leave the disk when their files are next merged."""
        self.payloads = {key: payload for key, payload in self.payloads.items() if wanted(key)}
        self.unsaved = {key: None for key in self.unsaved if key in self.payloads}

    def _write(self, keys: Iterable[str], write: Callable[[Path], None] | None = None) -> None:
        keys, self._serial = list(keys), self._serial + 1
        with drafted(self.folder / f"{self._serial:08}.h5") as draft:
            if write:
                write(draft)
            else:
                hdf5.write_alone(draft, as_datasets({key: self.payloads[key] for key in keys}), {})
            path = self.folder / f"{self._serial:08}-{zlib.crc32(draft.read_bytes()):08x}.h5"
            publish(draft, path)
        self._files[path] = keys

    def _merge(self) -> None:
        """Join the smallest files, up to one that outweighs them, so no byte is copied often."""
        live = {path: [k for k in keys if k in self.payloads] for path, keys in self._files.items()}
        weight = {path: sum(len(self.payloads[k]) for k in keys) for path, keys in live.items()}
        merged = [path for path in live if not live[path]]
        if len(live) - len(merged) > _MOST_FILES:
            total = 0
            for count, path in enumerate(sorted(live.keys() - merged, key=weight.__getitem__)):
                if count >= _MOST_FILES // 2 and weight[path] > total:
                    break
                total += weight[path]
                merged.append(path)
            self._write(dict.fromkeys(key for path in merged for key in live[path]))
        for path in merged:
            path.unlink(missing_ok=True)
            del self._files[path]

    def save(self, write: Callable[[Path], None] | None = None) -> None:
        """`write`, if given, has the ranks write the unsaved records themselves."""
        if self.unsaved.keys() - self._notes:
            start = time.monotonic()
            self._write(self.unsaved, write)
            self.unsaved = {}
            self._merge()
            self.seconds += time.monotonic() - start
