"""Running the realisations that a study's folder lacks."""

import os
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import sole_writer
from enterprise_franken._progress import progress
from enterprise_franken.study._folder import (
    open_folder,
    read_realization,
    realization_path,
    write_realization,
)
from enterprise_franken.study._settings import StudySettings, check_count
from enterprise_franken.study._summary import summarise, write_summary
from enterprise_franken.study._workers import check_device, executor, work


def _run_missing(
    pool: Executor, folder: Path, settings: StudySettings, missing: list[int], device: str | None
) -> None:
    """Save each realisation as it ends. One that fails does not stop the others."""
    running = {pool.submit(work, settings, index, device): index for index in missing}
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
    device: str | None = None,
) -> dict[str, Any] | None:
    """Run or resume a study, and write its tables. Return the summary, or None on an MPI worker."""
    check_count("realizations", realizations, 1)
    if workers is not None:
        check_count("workers", workers, 1)
    folder = Path(folder)
    # The workers end before the folder is let go.
    with ExitStack() as held, executor(workers) as pool:
        if pool is None:
            return None
        # A worker looks for the device, since this process would hold on to a GPU's memory if it did.
        if device is not None:
            pool.submit(check_device, device).result()
        held.enter_context(sole_writer(folder))
        settings = open_folder(folder, settings, force=force)
        saved = {index for index in range(realizations) if realization_path(folder, index).exists()}
        for index in saved:
            read_realization(folder, index, settings)
        missing = [index for index in range(realizations) if index not in saved]
        _run_missing(pool, folder, settings, missing, device)
        summary = summarise(
            [read_realization(folder, index, settings) for index in range(realizations)], settings
        )
        write_summary(folder, summary)
    return summary
