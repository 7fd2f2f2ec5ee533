"""What a search for binaries keeps in its folder, so that it can go on after it is stopped."""

import json
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import held_in
from enterprise_franken.inference import store

_WORK = "work"
_RESULTS = ("cw.json", "index.html", "provenance.json", "posterior")


@dataclass(frozen=True)
class Checkpoints:
    """With no `folder`, nothing is kept. The caller holds the folder's lock."""

    folder: Path | None = None

    def path(self, name: str) -> Path | None:
        return self.folder and self.folder / _WORK / name

    def check(self, *, resume: bool, force: bool) -> None:
        """Refuse a folder in which something would be lost."""
        assert self.folder is not None
        if resume and force:
            raise FrankenError("--resume continues a search and --force replaces it: give only one.")
        if not (self.folder / _WORK / "settings.npz").exists():
            if held_in(self.folder):
                raise FrankenError(
                    f"{self.folder} is not empty, and is not a search for binaries. Choose another folder."
                )
        elif not (resume or force):
            raise FrankenError(
                f"{self.folder} holds a search. Continue it with --resume, or replace it with --force."
            )

    def clear(self) -> None:
        """Remove an earlier search, but not the user's files. Its settings stay until they are replaced."""
        assert self.folder is not None
        work = [path for path in (self.folder / _WORK).glob("*") if path.name != "settings.npz"]
        for path in [*(self.folder / name for name in _RESULTS), *work]:
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(missing_ok=True)

    def load(self, name: str) -> dict[str, np.ndarray]:
        """The arrays that were saved under this name, if any were."""
        if not (path := self.path(f"{name}.npz")) or not path.exists():
            return {}
        with store.reading(path) as arrays:
            return {key: arrays[key] for key in arrays.files if key not in ("version", "arrangement")}

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        if path := self.path(f"{name}.npz"):
            store.write_arrays(path, arrays)

    def settings(self) -> dict[str, Any]:
        """Those of the search in the folder, if there is one."""
        return dict(json.loads(str(self.load("settings").get("json", "{}"))))

    def keep_settings(self, settings: Mapping[str, Any]) -> None:
        self.save("settings", {"json": np.array(json.dumps(settings))})
