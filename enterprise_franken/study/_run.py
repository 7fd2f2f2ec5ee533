"""Running the realisations that a study's folder lacks."""

import os
from concurrent.futures import BrokenExecutor, Executor, as_completed
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken._progress import progress
from enterprise_franken.study._folder import (
    open_folder,
    read_realization,
    realization_path,
    write_realization,
)
from enterprise_franken.study._settings import StudySettings, check_count
from enterprise_franken.study._summary import summarise, write_summary
from enterprise_franken.study._workers import executor, work


def _run_missing(pool: Executor, folder: Path, settings: StudySettings, missing: list[int]) -> None:
    """Save each realisation as it ends. One that fails does not stop the others."""
    running = {pool.submit(work, settings, index): index for index in missing}
    failures = {}
    for future in progress(as_completed(running), what="study", unit="realisation", total=len(running)):
        error = future.exception()
        if isinstance(error, BrokenExecutor):
            raise FrankenError(
                "A worker died, perhaps for lack of memory. Repeat the command with fewer --workers."
            ) from error
        if error is None:
            write_realization(folder, future.result(), settings)
        else:
            failures[running[future]] = error
    if failures:
        first = min(failures)
        raise FrankenError(
            f"{len(failures)} of {len(missing)} realisations failed; any others are saved in {folder}."
            f" Realisation {first}: {type(failures[first]).__name__}: {failures[first]}"
        ) from failures[first]


def run_study(
    folder: str | os.PathLike[str],
    settings: StudySettings,
    *,
    realizations: int,
    workers: int | None = None,
    force: bool = False,
) -> dict[str, Any] | None:
    """Run or resume a study, and write its tables. Return the summary, or None on an MPI worker."""
    check_count("realizations", realizations, 1)
    if workers is not None:
        check_count("workers", workers, 1)
    folder = Path(folder)
    with executor(workers) as pool:
        if pool is None:
            return None
        open_folder(folder, settings, force=force)
        saved = {index for index in range(realizations) if realization_path(folder, index).exists()}
        for index in saved:
            read_realization(folder, index, settings)
        _run_missing(pool, folder, settings, [index for index in range(realizations) if index not in saved])
    summary = summarise(
        [read_realization(folder, index, settings) for index in range(realizations)], settings
    )
    write_summary(folder, summary)
    return summary
