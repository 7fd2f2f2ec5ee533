"""Sample a posterior until it has converged, and keep it in its folder."""

import contextlib
import os
import secrets
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken._output import sole_writer
from enterprise_franken.backend import find_device
from enterprise_franken.backend.plan import listed
from enterprise_franken.inference import store
from enterprise_franken.inference._density import Density, density_of, sampled_model
from enterprise_franken.inference._parallel import abort_together, on_first_rank, world
from enterprise_franken.inference._pool import OutOfTime, now_and_then, worker_pool
from enterprise_franken.inference._posterior import Posterior
from enterprise_franken.inference._record import Record, record_of
from enterprise_franken.inference._settings import PosteriorSettings
from enterprise_franken.inference.array import TwoStages, noise_of, sampling_of
from enterprise_franken.inference.noise import Noise
from enterprise_franken.provenance import changed_pulsars, describe_model, read_provenance, write_provenance

_PREVIEW_DRAWS = 10
_MOST_NUMBERS = 1e9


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
    noise: Noise | str | os.PathLike[str] | None = None,
) -> Posterior:
    """Sample any enterprise PTA until every parameter has converged.

    Under `mpiexec`, every rank must make the same call. They share the chains, and each gets the result.

    Args:
        pta: Accelerated or not.
        outdir: A folder for the draws, which la_forge, ArviZ and `Posterior.load` open.
        ess: The bulk effective sample size that each parameter must reach. Its R-hat must be at most 1.01,
            and a common power law's medians are found to σ / √ess.
        chains: How many chains, each started from its own draw of the prior.
        seed: The same seed gives the same draws.
        device: Such as "cpu" or "cuda:1". The default is the PTA's.
        max_minutes: Stop after about this long. The result then warns, and its `converged` is false.
        resume: Continue the run in `outdir`, or start one if there is none. `ess` may be raised.
        noise: What `sample_noise` returned, or its folder. Without it, each pulsar's noise is sampled first.
    """
    settings = PosteriorSettings(ess, chains, seed, max_minutes, resume)
    if not (pta := sampled_model(pta)).layout.size:
        raise FrankenError("The model has no free parameter to sample.")
    posterior = run_posterior(pta, outdir, settings, device, world(), noise=Noise.of(noise))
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
    noise: Noise | None = None,
) -> Posterior:
    """Do the work of `sample_posterior` on the MPI ranks of `comm`, which is `world()` or `Alone()`.

    `after` is another model's posterior for these data. It supplies noise draws and starting points.
    """
    folder, device = None if outdir is None else Path(outdir), find_device(device)
    if folder is None and settings.resume:
        raise FrankenError("resume=True needs the outdir of the run to continue.")
    if folder is not None:
        on_first_rank(comm, lambda: store.check_folder(folder, resume=settings.resume, force=settings.force))
    model = sampled_model(pta)
    if settings.ess * model.layout.size > _MOST_NUMBERS:
        raise FrankenError(f"An ESS of {settings.ess:g} needs more draws than fit in memory. 400 is usual.")

    def write(work: Callable[[Path], None]) -> None:
        if folder is not None:
            on_first_rank(comm, lambda: work(folder))

    with contextlib.ExitStack() as stack:
        stack.enter_context(abort_together(comm, spare=(FrankenError, KeyboardInterrupt)))
        pool = stack.enter_context(
            worker_pool(comm, device or model.device, max_minutes=settings.max_minutes)
        )
        write(lambda path: stack.enter_context(sole_writer(path)))
        density, about = density_of(model), cache(lambda: describe_model(model))
        record, posterior = on_first_rank(comm, lambda: _open(density, folder, settings, about))
        if comm.Get_size() > 1 and any(reasons := comm.allgather(record.difference(density))):
            raise FrankenError(f"The MPI ranks must sample one model, but {next(filter(None, reasons))}.")
        if posterior and posterior._draws.finished and posterior.converged:
            posterior._noise = {**(noise._stored if noise else {}), **noise_of(after), **noise_of(posterior)}
        else:
            alike = after and after.converged and after.param_names == density.names
            sampling = sampling_of(
                density,
                record.chains,
                record.seed,
                pool,
                ess=record.ess,
                noise=noise,
                saved=posterior,
                known=[noise_of(after)],
                near=after._interleaved() if after and alike else None,
                reported=[density.names.index(name) for name in record.common],
                folder=folder,
            )
            if posterior and posterior._draws.finished and isinstance(sampling, TwoStages):
                # More noise draws may be needed, and the finished run's draws must outlive that.
                sampling.restore(replace(posterior._draws, noise={}), sampling.state)
            write(lambda path: store.remove(path, everything=posterior is None))
            write(lambda path: store.write_record(path, record))
            write(lambda path: write_provenance(path, about(), record.seed, finished=False))

            def save(draws: store.Draws) -> None:
                arrays = store.arrays_of(sampling.state) if sampling.state else {}
                write(lambda path: store.write_arrays(path / store.CHECKPOINT, arrays, draws))

            if folder is not None:
                sampling.save = now_and_then(lambda: save(sampling.draws()), comm)
            try:
                draws = sampling.converge(record.ess)
            except OutOfTime:
                draws = sampling.draws(_PREVIEW_DRAWS)
            except KeyboardInterrupt:
                save(sampling.draws())
                raise
            save(draws)
            posterior = Posterior(record, draws, sampling.state, sampling.noise)
            posterior._record = record.checked_at(density, posterior.samples[:2, -1])
        if np.shape(posterior._draws.ln_densities)[:2] != posterior.samples.shape[:2]:
            posterior._add_densities(density.lnprior, partial(density.lnlikelihood, negligible=1e-3))
            if posterior._state:
                arrays = store.arrays_of(posterior._state)
                write(lambda path: store.write_arrays(path / store.CHECKPOINT, arrays, posterior._draws))
        write(posterior._export)
        write(lambda path: write_provenance(path, about(), record.seed))
    if not posterior.converged:
        advice = " Continue with resume=True (--resume)." if folder else " Allow more minutes."
        warnings.warn(
            posterior._verdict + advice * (not posterior._draws.fault), FrankenWarning, stacklevel=3
        )
    return posterior


def _open(
    density: Density, folder: Path | None, settings: PosteriorSettings, about: Callable[[], Any]
) -> tuple[Record, Posterior | None]:
    """Return a new run's record and None, or the record and the posterior of the run to continue."""
    if folder is not None:
        store.check_folder(folder, resume=settings.resume, force=settings.force)
    if folder is None or not (settings.resume and (folder / store.RECORD).exists()):
        seed = secrets.randbits(32) if settings.seed is None else int(settings.seed)
        record = record_of(density, int(settings.chains), seed, float(settings.ess))
        record = record.checked_at(density, density.context.probes[:0])
        return replace(record, model=settings.model, options=settings.options), None
    old = store.read_record(folder)
    pairs: list[tuple[str, Any, Any]] = [("number of chains", old.chains, settings.chains)]
    if settings.seed is not None:
        pairs.append(("seed", old.seed, settings.seed))
    if old.model and settings.model:
        pairs.append(("--model", old.model, settings.model))
        for key in sorted({*old.options, *settings.options}):
            before, now = (each.get(key, "the default") for each in (old.options, settings.options))
            pairs.append((f"option {key}", before, now))
    changes = [f"its {name} was {before}, not {now}" for name, before, now in pairs if before != now]
    if reason := "; ".join(changes) or old.difference(density):
        earlier = None if changes else read_provenance(folder)
        if pulsars := earlier and changed_pulsars(earlier, about()):
            reason += f": {listed(pulsars, 3)}"
        raise FrankenError(
            f"Cannot resume {folder}: {reason}. Repeat the first call, or choose another folder."
        )
    record, (draws, state) = replace(old, ess=float(settings.ess)), store.read_checkpoint(folder, old)
    return record, Posterior(
        record,
        draws or store.Draws(np.zeros((old.chains, 0, len(old.param_names) + 1)), False),
        state,
        folder,
    )
