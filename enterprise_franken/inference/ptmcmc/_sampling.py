"""PTMCMC runs that can be killed, resumed and repeated.

We step PTMCMCSampler ourselves, which is what allows a progress bar and a clean stop.
"""

import contextlib
import io
import math
import os
import secrets
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import check_output_folder, sole_writer
from enterprise_franken._progress import progress
from enterprise_franken._random import seeded_globally
from enterprise_franken.inference._convergence import Convergence, diagnose
from enterprise_franken.inference._parallel import (
    abort_together,
    communicator,
    on_first_rank,
    stop_requests,
)
from enterprise_franken.inference.ptmcmc import _run_folder
from enterprise_franken.inference.ptmcmc._proposals import make_sampler
from enterprise_franken.inference.ptmcmc._run_folder import RunRecord

_SWAP_EVERY, _USUAL_THIN = 100, 10
_START_ATTEMPTS = 200
_SOFTWARE = ("enterprise_franken", "enterprise-pulsar", "enterprise_extensions", "ptmcmcsampler", "jax")


@dataclass(frozen=True)
class RunSettings:
    """How to run. `thin`, `seed` and `max_temperature` default to those of the run that is resumed."""

    steps: int
    thin: int | None = None
    save_every: int = 1000
    seed: int | None = None
    max_temperature: float | None = None
    resume: bool = False
    force: bool = False

    def __post_init__(self) -> None:
        for name, least in (("steps", 1), ("thin", 1), ("save_every", 1), ("seed", 0)):
            if (value := getattr(self, name)) is not None and value < least:
                raise FrankenError(f"--{name.replace('_', '-')} must be at least {least}, not {value}.")
        _check_memory(self.steps, self.thin or _USUAL_THIN, 1)
        if self.max_temperature is not None and not 1 < self.max_temperature < math.inf:
            raise FrankenError(f"--max-temperature must be above 1, not {self.max_temperature}.")
        if self.resume and self.force:
            raise FrankenError("--resume continues a run and --force replaces it: give only one.")


@dataclass(frozen=True)
class RunSummary:
    """What a call of `sample` left on disk. `resumed_at` and `steps` count steps, not rows."""

    steps: int
    resumed_at: int
    rows: int
    seed: int
    temperatures: list[float]
    interrupted: bool


def check_run_folder(folder: str | os.PathLike[str], settings: RunSettings) -> Path:
    """Refuse a folder that is in use, before a model is built."""
    if not (settings.resume or settings.force) and (Path(folder) / _run_folder.RECORD).exists():
        raise FrankenError(f"{folder} holds a run. Continue it with --resume, or replace it with --force.")
    return check_output_folder(folder, force=settings.force or settings.resume)


def sample(
    pta: Any,
    psrs: Sequence[Any],
    folder: str | os.PathLike[str],
    settings: RunSettings,
    *,
    model: str,
    options: Mapping[str, Any],
) -> RunSummary:
    """Sample `pta` into `folder`, with one temperature for each MPI rank.

    `psrs`, `model` and `options` are what `pta` was built from. They go in the run's record.
    """
    if not pta.param_names:
        raise FrankenError(f"The model {model} has no free parameter to sample. Free some with --option.")
    comm, out = communicator(), Path(folder)
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="franken-")))
        stack.enter_context(seeded_globally())

        def prepare() -> tuple[RunRecord, int]:
            check_run_folder(out, settings).mkdir(parents=True, exist_ok=True)
            stack.enter_context(sole_writer(out))
            record, rows = _open_run(pta, psrs, out, settings, model, options, comm.Get_size())
            _run_folder.describe(out, scratch)
            return record, rows

        with abort_together(comm, spare=FrankenError):
            sampler = make_sampler(pta, scratch)
            record, rows = on_first_rank(comm, prepare)
        done = max(rows - 1, 0) * record.thin
        total, interrupted = math.ceil(settings.steps / record.thin) * record.thin, False
        reached = done
        if total > done:
            with abort_together(comm):
                reached = _run(sampler, pta, out, record, total, rows)
            interrupted = reached < total
    last = max(reached, done) // record.thin
    return RunSummary(last * record.thin, done, last + 1, record.seed, record.temperatures, interrupted)


def diagnose_run(folder: Path, run: RunSummary, names: Sequence[str]) -> Convergence:
    """Judge the cold chain without its first quarter, which la_forge drops too."""
    path = folder / f"chain_{run.temperatures[0]}.txt"
    return diagnose(np.loadtxt(path, skiprows=run.rows // 4, usecols=range(len(names)), ndmin=2)[None], names)


def _check_memory(steps: int, thin: int, n_params: int) -> None:
    """PTMCMCSampler sets aside room for its whole chain before the first step."""
    if steps // thin * n_params * 8 > (memory := os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")):
        raise FrankenError(
            f"The chain of so many --steps does not fit in the {memory / 1e9:.0f} GB of memory. "
            "Take fewer, or raise --thin. A million is usual."
        )


def _seed(seed: int, *purpose: int) -> np.random.Generator:
    ours, enterprises = np.random.SeedSequence(seed, spawn_key=purpose).spawn(2)
    np.random.seed(enterprises.generate_state(4))
    return np.random.default_rng(ours)


def _draw_start(pta: Any) -> tuple[np.ndarray, float, float]:
    """A prior draw, its ln likelihood and its ln prior."""
    for _ in range(_START_ATTEMPTS):
        try:
            x = np.hstack([param.sample() for param in pta.params])
        except (AttributeError, TypeError, KeyError) as error:
            raise FrankenError(
                f"A parameter of this model cannot be drawn from its prior ({error}). Sample it from Python."
            ) from error
        lnlike, lnprior = float(pta.get_lnlikelihood(x)), float(pta.get_lnprior(x))
        if math.isfinite(lnlike + lnprior):
            return x, lnlike, lnprior
    raise FrankenError(f"The likelihood is zero at all of {_START_ATTEMPTS} prior draws. Check the model.")


def _temperatures(n_params: int, ranks: int, hottest: float | None) -> list[float]:
    """PTMCMCSampler's geometric ladder, rounded so that the file names are short and portable."""
    if ranks == 1:
        if hottest is not None:
            raise FrankenError("--max-temperature needs several processes: run under 'mpiexec -n N'.")
        return [1]
    ratio = hottest ** (1 / (ranks - 1)) if hottest else 1 + math.sqrt(2 / n_params)
    ladder = [round(ratio**rank, 4) for rank in range(ranks)]
    if len(set(ladder)) < ranks:
        raise FrankenError(f"--max-temperature {hottest} is too close to 1 for {ranks} temperatures.")
    return ladder


def _open_run(
    pta: Any,
    psrs: Sequence[Any],
    folder: Path,
    settings: RunSettings,
    model: str,
    options: Mapping[str, Any],
    ranks: int,
) -> tuple[RunRecord, int]:
    """Start a run or check and mend an old one. Return its record and how many rows each chain holds."""
    old = _run_folder.read_record(folder) if settings.resume else None
    seed = settings.seed if settings.seed is not None else old.seed if old else secrets.randbits(32)
    thin = settings.thin or (old.thin if old else _USUAL_THIN)
    _check_memory(settings.steps, thin, len(pta.param_names))
    temperatures = _temperatures(len(pta.param_names), ranks, settings.max_temperature)
    if old and settings.max_temperature is None and len(old.temperatures) == ranks:
        temperatures = old.temperatures
    _seed(seed)
    point, lnlike, _ = _draw_start(pta)
    record = RunRecord(
        model=model,
        options={key: repr(value) for key, value in options.items()},
        pulsars=_run_folder.fingerprints(psrs),
        priors=[repr(param) for param in pta.params],
        temperatures=temperatures,
        thin=thin,
        save_every=math.ceil(settings.save_every / thin) * thin,
        seed=seed,
        check_point=point.tolist(),
        check_lnlikelihood=lnlike,
        software={name: version(name) for name in _SOFTWARE},
    )
    if old is None:
        _run_folder.clear(folder)
        record.write(folder)
        return record, 0
    reasons = _run_folder.differences(old, record)
    if not reasons:
        change = pta.get_lnlikelihood(np.array(old.check_point)) - old.check_lnlikelihood
        if not abs(change) <= 1e-3 + 1e-10 * abs(old.check_lnlikelihood):
            reasons = [f"its ln likelihood has moved by {change:.3g}, so noise values or designs differ"]
    if reasons:
        raise FrankenError(
            f"Cannot resume {folder} with a different model: {'; '.join(reasons)}. "
            "Repeat the first command with --resume, or choose another folder."
        )
    chains = [folder / f"chain_{temperature}.txt" for temperature in temperatures]
    slack = (old.save_every + _SWAP_EVERY) // thin + 1
    rows = _run_folder.mend(folder, chains, len(point), slack)
    record = replace(old, save_every=record.save_every)
    record.write(folder)
    return record, rows


def _run(sampler: Any, pta: Any, folder: Path, record: RunRecord, total: int, rows: int) -> int:
    """Step up to `total`, or until asked to stop, and return the last step taken."""
    comm, scratch = sampler.comm, sampler.outDir
    first_rank, alone = comm.Get_rank() == 0, comm.Get_size() == 1
    # A resumed run gets a new stream: the old one would repeat the first steps' random numbers.
    sampler.stream = _seed(record.seed, comm.Get_rank(), rows)
    sampler.outDir, sampler.resume = str(folder), rows > 0
    with contextlib.redirect_stdout(io.StringIO()):
        # With isave equal to thin, the sampler accepts an old chain of any length.
        sampler.initialize(
            total,
            ladder=np.array(record.temperatures),
            Tskip=_SWAP_EVERY,
            isave=record.thin,
            thin=record.thin,
            burn=10000,
            SCAMweight=30,
            AMweight=15,
            DEweight=50,
            writeHotChains=True,
        )
    sampler.isave, sampler.ind_next_write = record.save_every, rows
    if not first_rank:
        sampler.outDir = scratch  # or every rank would write cov.npy at once
    if rows:
        # The sampler replays the old rows, at no likelihood's cost, to learn its proposals again.
        row = sampler.resumechain[0]
        x, lnprob, lnlike = row[:-4], row[-4], row[-3]
    else:
        x, lnlike, lnprior = _draw_start(pta)
        lnprob = lnlike / sampler.temp + lnprior
    with (
        stop_requests() as stop,
        progress(what="Sampling", unit="step", total=total, show=first_rank) as bar,
        np.errstate(divide="ignore"),  # enterprise takes the log of a prior that may be zero
    ):
        sampler.updateChains(x, lnlike, lnprob, 0)
        for step in range(1, total + 1):
            x, lnlike, lnprob = sampler.PTMCMCOneStep(x, lnlike, lnprob, step)
            bar.update()
            if stop.is_set() if alone else step % _SWAP_EVERY == 0 and comm.allreduce(int(stop.is_set())):
                break
        sampler.writeOutput(step)
    comm.barrier()
    return step
