"""The folder of a report. It never holds files of two searches at once."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import check_output_folder, held_in, move_all, sole_writer
from enterprise_franken.provenance import write_provenance
from enterprise_franken.readers import PROVENANCE
from enterprise_franken.report._detection_page import render_page
from enterprise_franken.report._figures import DRAW, Result, drawings
from enterprise_franken.report._tables import TABLE_FILES, result_tables
from enterprise_franken.search import ALONE, COMBINED, SLICE

_POSTERIORS = "posteriors"
# Where a search keeps its posteriors until it has a report to put in the place of another's.
_WAITING = ".posteriors.new"
# The page comes last, so that it never links to what is not there.
_FILES = (
    *(f"figures/{name}.{kind}" for name in DRAW for kind in ("json", "pdf")),
    *TABLE_FILES,
    *("hellings_downs.png", "result.json", "index.html"),
)


def _contents(result: Result) -> dict[str, bytes]:
    figures = drawings(result)
    return {
        **{f"figures/{name}.json": each.numbers.encode() for name, each in figures.items()},
        **{f"figures/{name}.pdf": each.images["pdf"] for name, each in figures.items()},
        **{f"{name}.png": each.images["png"] for name, each in figures.items() if "png" in each.images},
        **{name: text.encode() for name, text in result_tables(result).items()},
        "result.json": (json.dumps(result, indent=1, allow_nan=False) + "\n").encode(),
        "index.html": render_page(result).encode(),
    }


class ReportFolder:
    """`claim` a folder before any long work; while that lasts, it takes each version of one search's report.

    Args:
        path: The folder.
        force: Replace the report that it holds.
        resume: Continue the search that it holds.
        samples: Whether the search has posteriors. If not, those in the folder go, unless it uses them.
    """

    def __init__(self, path: str | os.PathLike[str], *, force: bool, resume: bool, samples: bool) -> None:
        self.path, self._force, self._resume, self._samples = Path(path), force, resume, samples
        self._published = self._waiting = self._stale = False
        self._shown: list[str] | None = None  # What is pending on the page that a resumed search finds.

    @contextmanager
    def claim(self, *keep: str | None) -> Iterator[None]:
        """Hold the folder, and refuse one in which something would be lost, such as the inputs `keep`."""
        with sole_writer(self.path):
            self._check(keep)
            if self._resume and not self._waiting and (self.path / "index.html").exists():
                with suppress(OSError, ValueError, KeyError, TypeError):  # A damaged report is replaced.
                    self._shown = list(json.loads((self.path / "result.json").read_bytes())["pending"])
            yield

    def _check(self, keep: tuple[str | None, ...]) -> None:
        path, held = self.path, held_in(self.path)
        resumable = bool({_POSTERIORS, _WAITING} & held)
        if resumable and self._samples and not (self._force or self._resume):
            raise FrankenError(
                f"{path} holds a search. Continue it with --resume, or replace it with --force."
            )
        if self._resume and held and not resumable:
            raise FrankenError(f"{path} holds no search to resume. Choose another folder, or use --force.")
        check_output_folder(path, force=self._force or self._resume)
        self._waiting = self._samples and (bool(held) if self._force else _WAITING in held)
        ours = [(path / name).resolve() for name in (_POSTERIORS, _WAITING)]
        inside = [
            given for given in filter(None, keep) if any(map(Path(given).resolve().is_relative_to, ours))
        ]
        self._stale = self._waiting or (not self._samples and not inside)
        if not self._stale:
            return
        if inside:
            raise FrankenError(f"--force would delete the chain {inside[0]}. Move it out of {path} first.")
        for entry in (path / _POSTERIORS).iterdir() if _POSTERIORS in held else ():
            if entry.name != COMBINED and not entry.name.startswith((ALONE, SLICE)):
                raise FrankenError(f"--force would delete {entry}, which is not of a search. Move it.")
        if self._force:
            shutil.rmtree(path / _WAITING, ignore_errors=True)

    def posteriors(self) -> Path:
        """Where the posteriors are for now."""
        return self.path / (_WAITING if self._waiting else _POSTERIORS)

    def write(self, result: Result) -> bool:
        """Write the report and return True, unless a resumed search has yet to catch up with its page.

        Every file is written aside first, so that a full disk leaves the folder as it was.
        """
        if self._shown is not None and not set(result["pending"]) <= set(self._shown):
            return False
        about = result.get("provenance", {})
        result = {key: value for key, value in result.items() if key != "provenance"}
        contents, staging = _contents(result), self.path / f".{uuid.uuid4().hex}.part"
        if not (self._force or self._resume or self._published) and (self.path / "result.json").exists():
            raise FrankenError(f"{self.path} has a report now. Choose another folder, or use --force.")
        try:
            for abandoned in self.path.glob(".*.part"):
                shutil.rmtree(abandoned, ignore_errors=True)
            for inner in ("figures", "tables"):
                (staging / inner).mkdir(parents=True)
            for name, content in contents.items():
                with (staging / name).open("wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            for inner in ("figures", "tables"):
                (self.path / inner).mkdir(exist_ok=True)
            self._install(staging, [name for name in _FILES if name in contents])
        except OSError as error:
            raise FrankenError(f"Cannot write to {self.path}: {error.strerror or error}.") from error
        finally:
            shutil.rmtree(staging, ignore_errors=True)
            for inner in ("figures", "tables"):
                with suppress(OSError):
                    (self.path / inner).rmdir()
        self._published, self._waiting = True, False
        write_provenance(self.path, about, result.get("seed"))
        return True

    def _install(self, staging: Path, names: list[str]) -> None:
        if self._published:  # A reader of the growing report finds every file at every moment.
            for name in names:
                (staging / name).replace(self.path / name)
            return
        old = [self.path / name for name in (PROVENANCE, *reversed(_FILES), *[_POSTERIORS] * self._stale)]
        moves = [(path, staging / f"{index}.old") for index, path in enumerate(old) if os.path.lexists(path)]
        moves += [(self.path / _WAITING, self.path / _POSTERIORS)] * self._waiting
        move_all(moves + [(staging / name, self.path / name) for name in names])


def write_detection(result: Result, folder: Path, *, force: bool = False) -> None:
    """Write a result's page, numbers and figures."""
    with sole_writer(folder):
        ReportFolder(folder, force=force, resume=False, samples=False).write(result)
