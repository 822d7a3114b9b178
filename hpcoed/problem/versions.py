"""Which version of the model a run has, when only running it shows what code it is made of."""

from pathlib import Path

from hpcoed.models import fingerprints
from hpcoed.models.base import Model
from hpcoed.problem.plan import digest
from hpcoed.storage.checkpoint import Checkpoint
from hpcoed.storage.records import decode, encode

PREFIX = "code/"


class Version:
    """An earlier version goes on if every file that it ever ran is as it was then."""

    def __init__(self, model: Model, checkpoint: Checkpoint) -> None:
        self._folder, self._checkpoint = model.folder, checkpoint
        self._prefix = (
            f"{PREFIX}{digest([*model.identity, model.role] if model.role else model.identity)}/"
        )
        earlier = {
            key.removeprefix(self._prefix): decode(payload)["files"]
            for key, payload in checkpoint.payloads.items()
            if key.startswith(self._prefix)
        }
        intact = [name for name, files in earlier.items() if self._intact(files)]
        new = digest([model.identity, sorted(model.code.values()), len(earlier), *model.role])
        self.name: str = max(intact, key=lambda name: len(earlier[name]), default=new)
        self._files: dict[str, str] = earlier.get(self.name, {})
        if self.name not in earlier:
            self._save()
        for path, fingerprint in model.code.items():
            self.ran(path, fingerprint)

    def _intact(self, files: dict[str, str]) -> bool:
        return all(fingerprints.of_file(self._folder / f) == then for f, then in files.items())

    def _save(self) -> None:
        self._checkpoint.note(self._prefix + self.name, encode({"files": self._files}))

    def ran(self, file: str, fingerprint: str) -> None:
        """Called before the result of that run is kept."""
        path = Path(file)
        # Relative where it can be, so that a study's folder can be moved.
        name = str(path.relative_to(self._folder) if path.is_relative_to(self._folder) else path)
        if name not in self._files:
            self._files[name] = fingerprint
            self._save()
        elif self._files[name] != fingerprint:
            raise fingerprints.Edited(file)
