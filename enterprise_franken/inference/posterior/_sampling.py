"""Drive a run to convergence: its options, its clock, its progress bar and its folder."""

import contextlib
import math
import numbers
import os
import secrets
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken._progress import progress
from enterprise_franken.backend import CompiledModel, compiled, find_device
from enterprise_franken.inference._parallel import (
    abort_together,
    on_first_rank,
    sole_writer,
    stop_requests,
    world,
)
from enterprise_franken.inference.posterior import _folder
from enterprise_franken.inference.posterior._posterior import Posterior
from enterprise_franken.inference.posterior._record import Record, record_of
from enterprise_franken.inference.posterior._run import Run, State
from enterprise_franken.inference.posterior.target import density_of

# A block is what a kill can lose. The progress bar, the clock and Ctrl-C are heeded more often.
_BLOCK_SECONDS, _GLANCE_SECONDS = 10.0, 1.5
_GLIMPSE = 10
_MOST_CHAINS, _MOST_NUMBERS = 1024, 1e9


@dataclass(frozen=True)
class PosteriorSettings:
    """The options of `sample_posterior`, and what `franken posterior` adds to them."""

    ess: float = 400
    chains: int = 4
    seed: int | None = None
    max_minutes: float | None = None
    resume: bool = False
    force: bool = False
    model: str = ""
    options: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not (isinstance(self.chains, numbers.Integral) and 2 <= self.chains <= _MOST_CHAINS):
            raise FrankenError(
                f"chains must be a whole number from 2 to {_MOST_CHAINS}, not {self.chains!r}: "
                "convergence is judged by comparing them."
            )
        if not (isinstance(self.ess, numbers.Real) and 0 < float(self.ess) < math.inf):
            raise FrankenError(f"ess must be a positive number, such as 400, not {self.ess!r}.")
        if self.seed is not None and not (isinstance(self.seed, numbers.Integral) and self.seed >= 0):
            raise FrankenError(f"seed must be a whole number of at least 0, not {self.seed!r}.")
        minutes = self.max_minutes
        if minutes is not None and not (isinstance(minutes, numbers.Real) and float(minutes) >= 0):
            raise FrankenError(f"max_minutes (--max-minutes) must be a number of minutes, not {minutes!r}.")
        if self.resume and self.force:
            raise FrankenError("--resume continues a run and --force replaces it: give only one.")


def sample_posterior(
    pta: Any,
    outdir: str | os.PathLike[str] | None = None,
    *,
    ess: float = 400,
    chains: int = 4,
    seed: int | None = None,
    device: Any = None,
    max_minutes: float | None = None,
    resume: bool = False,
) -> Posterior:
    """Sample any enterprise PTA until every parameter has converged.

    Under `mpiexec`, every rank must make the same call. They share the chains, and each gets the result.

    Args:
        pta: Accelerated or not.
        outdir: A folder for the draws, which la_forge, ArviZ and `Posterior.load` open.
        ess: The bulk effective sample size that each parameter must reach. Its R-hat must be at most 1.01.
        chains: How many chains, each started from its own draw of the prior.
        seed: The same seed gives the same draws.
        device: Such as "cpu" or "cuda:1". The default is the PTA's.
        max_minutes: Stop after about this long. The result then warns, and its `converged` is false.
        resume: Continue the run in `outdir`, or start one if there is none. `ess` may be raised.
    """
    settings = PosteriorSettings(ess, chains, seed, max_minutes, resume)
    posterior = run_posterior(pta, outdir, settings, device, world())
    if sys.stderr.isatty():
        print(posterior, file=sys.stderr)
    return posterior


def run_posterior(
    pta: Any,
    outdir: str | os.PathLike[str] | None,
    settings: PosteriorSettings,
    device: Any,
    comm: Any,
    after: Posterior | None = None,
) -> Posterior:
    """`comm` is the ranks that share the chains: `world()`, or `Alone()`.

    `after` is of a model with the same priors and nearly the same posterior. It saves most of the warm-up.
    """
    deadline = time.monotonic() + 60 * (math.inf if settings.max_minutes is None else settings.max_minutes)
    folder, device = None if outdir is None else Path(outdir), find_device(device)
    if folder is None and settings.resume:
        raise FrankenError("resume=True needs the outdir of the run to continue.")
    if folder is not None:
        on_first_rank(
            comm, lambda: _folder.check_folder(folder, resume=settings.resume, force=settings.force)
        )
    model = sampled_model(pta)
    if settings.ess * model.layout.size > _MOST_NUMBERS:
        raise FrankenError(f"An ESS of {settings.ess:g} needs more draws than fit in memory. 400 is usual.")

    def store(write: Callable[[Path], None]) -> None:
        if folder is not None:
            on_first_rank(comm, lambda: write(folder))

    with contextlib.ExitStack() as stack:
        stack.enter_context(abort_together(comm, spare=FrankenError))
        store(lambda path: path.mkdir(parents=True, exist_ok=True))
        store(lambda path: stack.enter_context(sole_writer(path)))
        record, state = on_first_rank(comm, lambda: _open(model, folder, settings))
        if comm.Get_size() > 1 and any(reasons := comm.allgather(record.difference(model))):
            raise FrankenError(f"The MPI ranks must sample one model, but {next(filter(None, reasons))}.")
        interrupted = False
        if state is None or not _is_finished(record, state):
            run = Run(density_of(model), record.chains, record.seed, device or model.device, comm)
            store(lambda path: _folder.remove(path, everything=state is None))
            store(lambda path: _folder.write_record(path, record))
            if state is not None:
                run.restore(state)
            elif after is not None and after.converged:
                run.start_after(after._state)
            else:
                run.disperse()

            def save() -> None:
                store(lambda path: _folder.write_checkpoint(path, run.state))

            interrupted = drive(run, record.ess, comm, deadline, save)
            state = run.state
        if interrupted and not (state.warm and state.rows.size):
            raise KeyboardInterrupt
        record = record.checked_at(model, Posterior(record, state).samples[:2, -1])
        posterior = Posterior(record, state)
        store(lambda path: _export(path, model, posterior))
    if interrupted:
        raise KeyboardInterrupt
    if not posterior.converged:
        advice = "Continue with resume=True (--resume)." if folder else "Allow more minutes."
        warnings.warn(f"{posterior._verdict} {advice}", FrankenWarning, stacklevel=3)
    return posterior


def sampled_model(pta: Any) -> CompiledModel:
    if isinstance(pta, CompiledModel):
        return pta
    if not hasattr(pta, "pulsarmodels"):
        raise FrankenError(f"Give an enterprise PTA, such as models.curn(psrs), not a {type(pta).__name__}.")
    model = compiled(pta)
    if not model.layout.size:
        raise FrankenError("The model has no free parameter to sample.")
    return model


def _is_finished(record: Record, state: State) -> bool:
    """Only a look that was due counts, so that a resumed run ends where an unbroken one does."""
    return state.rows.shape[1] >= state.due and Posterior(record, state).converged


def _open(
    model: CompiledModel, folder: Path | None, settings: PosteriorSettings
) -> tuple[Record, State | None]:
    """The record of a new run, or those of the run to continue."""
    if folder is not None:
        _folder.check_folder(folder, resume=settings.resume, force=settings.force)
    if folder is None or not (settings.resume and (folder / _folder.RECORD).exists()):
        seed = secrets.randbits(32) if settings.seed is None else int(settings.seed)
        record = record_of(model, int(settings.chains), seed, float(settings.ess))
        return replace(record, model=settings.model, options=settings.options), None
    old = _folder.read_record(folder)
    pairs: list[tuple[str, Any, Any]] = [("number of chains", old.chains, settings.chains)]
    if settings.seed is not None:
        pairs.append(("seed", old.seed, settings.seed))
    if old.model and settings.model:
        pairs += [("--model", old.model, settings.model), ("set of options", old.options, settings.options)]
    changes = [f"its {name} was {before}, not {now}" for name, before, now in pairs if before != now]
    if reason := "; ".join(changes) or old.difference(model):
        raise FrankenError(
            f"Cannot resume {folder}: {reason}. Repeat the first call, or choose another folder."
        )
    return replace(old, ess=float(settings.ess)), _folder.read_checkpoint(folder, old)


def drive(run: Run, ess: float, comm: Any, deadline: float, save: Callable[[], None]) -> bool:
    """Sweep until the draws converge or the time is up. Return whether a signal ended it sooner."""
    count, saved, first = 1, time.monotonic(), run.state.sweeps
    with (
        stop_requests() as stop,
        progress(what="Sampling", unit="sweep", total=run.sweeps_left(), show=comm.Get_rank() == 0) as bar,
    ):
        while True:
            began, before = time.monotonic(), run.state.sweeps
            converged = run.advance(count, ess)
            now = time.monotonic()
            affordable = _GLANCE_SECONDS * (run.state.sweeps - before) / max(now - began, 1e-6)
            views = comm.allgather((stop.is_set(), now > deadline, now > saved + _BLOCK_SECONDS, affordable))
            interrupted, late, block_is_over = np.any(views, axis=0)[:3]
            count = max(1, int(np.min(views, axis=0)[3]))
            if late and not (converged or interrupted):
                run.ensure_draws(_GLIMPSE)
            if converged or interrupted or late:
                save()
                return bool(interrupted and not converged)
            if block_is_over:
                save()
                saved = time.monotonic()
            bar.total = run.state.sweeps - first + run.sweeps_left()
            bar.set_postfix_str(_status(run), refresh=False)
            bar.update(run.state.sweeps - before)


def _status(run: Run) -> str:
    if run.convergence is None:
        return "first draws" if run.state.warm else "warming up"
    return f"worst ESS {run.convergence.ess.min():.0f}, R-hat {run.convergence.rhat.max():.3f}"


def _export(folder: Path, model: CompiledModel, posterior: Posterior) -> None:
    table, lnlike = posterior._interleaved(), posterior._rows[..., -1].T.ravel()
    if np.isfinite(lnlike).all():  # PTMCMCSampler's last columns; its acceptance rates have no counterpart
        lnpost = lnlike + [model.prior(x) for x in table]
        table = np.column_stack([table, lnpost, lnlike, np.zeros((len(table), 2))])
    _folder.write_record(folder, posterior._record)
    _folder.export(folder, posterior._record, posterior.samples, table)
