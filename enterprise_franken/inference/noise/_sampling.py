"""Sample every pulsar's noise once, and keep it in a folder."""

import ast
import contextlib
import json
import numbers
import os
import secrets
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken._output import check_output_folder, sole_writer
from enterprise_franken.backend import find_device
from enterprise_franken.backend.evaluate import SplitLikelihood
from enterprise_franken.backend.plan import listed
from enterprise_franken.inference import store
from enterprise_franken.inference._density import density_of, sampled_model
from enterprise_franken.inference._parallel import abort_together, on_first_rank, world
from enterprise_franken.inference._pool import OutOfTime, WorkerPool, worker_pool
from enterprise_franken.inference._settings import PosteriorSettings
from enterprise_franken.inference.noise._draws import NoiseRun, StoredNoise, advance_all, too_many_draws
from enterprise_franken.inference.noise._model_file import write_model_file
from enterprise_franken.inference.noise._result import (
    RECORD,
    Noise,
    as_posterior,
    posterior_of,
    read_header,
    write_header,
)
from enterprise_franken.models import as_pulsars, as_recorded, curn
from enterprise_franken.provenance import describe_model, read_provenance, write_provenance
from enterprise_franken.readers import FITTED_FILE, read_noise

_CHAINS, _MOST_JOBS = 4, 1024


@dataclass(frozen=True)
class NoiseSettings:
    """The options of `sample_noise`, and what `franken noise` adds to them."""

    ess: float | None = None
    seed: int | None = None
    jobs: int | None = None
    resume: bool = False
    max_minutes: float | None = None
    changes: bool = True  # whether a pulsar whose data or model changed is sampled again, or refused

    def __post_init__(self) -> None:
        PosteriorSettings(400 if self.ess is None else self.ess, seed=self.seed, max_minutes=self.max_minutes)
        if self.jobs is not None and not (
            isinstance(self.jobs, numbers.Integral) and 1 <= self.jobs <= _MOST_JOBS
        ):
            raise FrankenError(
                f"jobs (--jobs) must be a whole number from 1 to {_MOST_JOBS}, not {self.jobs!r}."
            )

    def open(self, folder: Path | None) -> dict[str, Any] | None:
        """The header of the folder to continue, if any. Refuse one in which something would be lost."""
        if folder is None:
            if self.resume:
                raise FrankenError("resume=True needs the outdir of the run to continue.")
            return None
        check_output_folder(folder, force=True)
        if not (folder / RECORD).exists():
            if folder.exists() and any(not entry.name.startswith(".") for entry in folder.iterdir()):
                raise FrankenError(f"{folder} is not empty, and holds no {RECORD}. Choose another folder.")
            return None
        if not self.resume:
            raise FrankenError(
                f"{folder} holds noise draws. Add to them with resume=True (--resume), "
                "or choose another folder."
            )
        header = read_header(folder)
        if self.seed not in (None, header["seed"]):
            raise FrankenError(f"Cannot resume {folder}: its seed was {header['seed']}, not {self.seed}.")
        return header


def _literal(value: Any) -> Any:
    """Return the value in the plain types that the command line's `-O` reads back."""

    def simpler(each: Any) -> Any:
        return (
            each.item() if hasattr(each, "item") else dict(each) if isinstance(each, Mapping) else str(each)
        )

    return json.loads(json.dumps(value, default=simpler))


def span_of(psrs: Sequence[Any], stored: float | None = None) -> float:
    """The pulsars' span in s, or else the `stored` one, with a warning if they reach well beyond that."""
    span = float(max(psr.toas.max() for psr in psrs) - min(psr.toas.min() for psr in psrs))
    if stored is not None and span > 1.01 * stored:
        warnings.warn(
            f"The pulsars span {span / 86400:,.0f} days, but the frequencies stay those of the stored noise, "
            f"which spans {stored / 86400:,.0f}. Sample the noise into a new folder to use the longer span.",
            FrankenWarning,
            stacklevel=3,
        )
    return stored or span


def options_with_noise(
    build: Callable[..., Any], psrs: Sequence[Any], noise: Noise | None, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the keywords of a factory: as given, or else as the noise was sampled, but for its `psd`."""
    known = list(signature(build).parameters)[1:]
    if unknown := [name for name in given if name not in known]:
        raise FrankenError(f"{build.__name__} has no keyword {unknown[0]}. It has: {', '.join(known)}.")
    stored, options = noise._header["options"] if noise else {}, {}
    for name in stored.keys() - {*given, "psd"}:
        try:
            options[name] = ast.literal_eval(stored[name])
        except (ValueError, SyntaxError):
            raise FrankenError(f"The stored noise does not record {name} in full. Give it again.") from None
    options = as_recorded(options)
    if isinstance(options.get("noisedict"), str):
        options["noisedict"] = read_noise(options["noisedict"]).flat()
    span = given.get("Tspan") or span_of(psrs, noise.Tspan if noise else None)
    return options | dict(given) | {"Tspan": span}


def sample_noise(
    psrs: Sequence[Any],
    outdir: str | os.PathLike[str] | None = None,
    *,
    ess: float | None = None,
    seed: int | None = None,
    device: Any = None,
    jobs: int | None = None,
    resume: bool = False,
    **model_options: Any,
) -> Noise:
    """Sample each pulsar's noise once, so that any analysis of the array can reuse it through `noise=`.

    A pulsar's posterior allows for a common process of unknown size, from none to one that explains all
    its red noise. Under `mpiexec`, every rank must make the same call, and they share the pulsars.

    Args:
        psrs: FrankenPulsars or enterprise pulsars.
        outdir: A folder for the draws. It gets a folder for each pulsar, which la_forge, ArviZ and
            `Posterior.load` open.
        ess: The effective sample size that each parameter must reach, with an R-hat of at most 1.01. By
            default it is 1,200 for small pulsars, and falls to 240, with an R-hat of 1.05, for the largest.
        seed: The same seed gives the same draws.
        device: Such as "cpu" or "cuda:1". By default the pulsars are shared among JAX's devices.
        jobs: How many pulsars or chains to work on at once. The default is the number of cores, up to 8.
        resume: Continue in `outdir`. Only pulsars that are new, unfinished or changed are sampled.
        **model_options: Keywords of `models.curn`, such as `n_gwbfreqs=14` or `white_vary=True`.
    """
    settings = NoiseSettings(ess, seed, jobs, resume)
    folder = None if outdir is None else Path(outdir)
    comm = world()
    header, device = on_first_rank(comm, lambda: settings.open(folder)), find_device(device)
    psrs = as_pulsars(psrs)
    span = model_options.get("Tspan") or span_of(psrs, header and header["Tspan"])  # type: ignore[arg-type]
    described = {name: repr(_literal(value)) for name, value in model_options.items() if name != "Tspan"}
    model_options["Tspan"] = span
    pta = curn(psrs, **model_options)
    return run_noise(pta, folder, settings, span, described, device, comm)


@contextlib.contextmanager
def _opened(folder: Path | None, settings: NoiseSettings, comm: Any) -> Iterator[int]:
    """Hold the folder against other runs, and yield the seed: the folder's, or else a new run's."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(abort_together(comm, spare=(FrankenError, KeyboardInterrupt)))
        if folder is not None:
            on_first_rank(comm, lambda: stack.enter_context(sole_writer(folder)))
        old = on_first_rank(comm, lambda: settings.open(folder)) or {}
        yield comm.bcast(
            old.get("seed", secrets.randbits(32) if settings.seed is None else int(settings.seed))
        )


def choose_model(
    psrs: Sequence[Any],
    keywords: Mapping[str, Any],
    options: Mapping[str, str],
    folder: Path,
    settings: NoiseSettings,
    comm: Any,
) -> tuple[Path | None, int]:
    """Write the folder's model.toml. Return it, unless it changes nothing, and the seed of the folder."""
    with (
        _opened(folder, settings, comm) as seed,
        worker_pool(comm, find_device("cpu"), settings.jobs, settings.max_minutes) as pool,
    ):
        header = {"seed": seed, "Tspan": keywords["Tspan"], "options": dict(options)}
        on_first_rank(comm, lambda: None if (folder / RECORD).exists() else write_header(folder, header))
        try:
            return write_model_file(psrs, keywords, options, folder, seed, pool), seed
        except OutOfTime:
            raise FrankenError(
                "--max-minutes ended the run before every pulsar's terms were chosen. Continue with --resume."
            ) from None


def run_noise(
    pta: Any,
    folder: Path | None,
    settings: NoiseSettings,
    span: float,
    options: Mapping[str, str],
    device: Any,
    comm: Any,
    known: Mapping[str, StoredNoise] | None = None,
    finish: Callable[[Noise, Mapping[str, Any]], None] | None = None,
) -> Noise:
    """Run the first stage for a model with a common process, reusing any `known` draws that fit.

    `finish` may add files to the folder. It gets all the folder's noise, and each pulsar's model.
    """
    with (
        _opened(folder, settings, comm) as seed,
        worker_pool(comm, device or sampled_model(pta).device, settings.jobs, settings.max_minutes) as pool,
    ):
        header = {"seed": seed, "Tspan": span, "options": dict(options)}
        density = density_of(sampled_model(pta))
        if not isinstance(density.split, SplitLikelihood):
            raise FrankenError(f"The pulsars' noise cannot be sampled apart, because {density.split}.")
        if reason := too_many_draws(density.split):
            raise FrankenError(f"Use fewer common frequencies (n_gwbfreqs) or pulsars: {reason}.")
        runs = [NoiseRun(density, number, seed, _CHAINS) for number in range(len(density.split.pulsars))]
        for run in runs:
            run.aim(settings.ess)
        _take_up(runs, folder, known, settings.changes)
        if folder is not None:
            on_first_rank(comm, lambda: write_header(folder, header))
        with contextlib.suppress(OutOfTime):
            advance_all(runs, pool, partial(_sample, folder))
        shown = {run.pulsar.name: run.stored or run.preview(2, pool) for run in runs}
        if folder is not None:
            on_first_rank(comm, lambda: _finish(folder, pta, Noise(shown, header), finish))
    noise = Noise(shown, header)
    if not noise.converged:
        warnings.warn(f"{noise} Continue with resume=True (--resume).", FrankenWarning, stacklevel=3)
    return noise


def _finish(
    folder: Path, pta: Any, own: Noise, finish: Callable[[Noise, Mapping[str, Any]], None] | None
) -> None:
    """The folder may hold other pulsars from earlier runs, whose records are kept."""
    names, about, old = set(map(store.file_name, own)), describe_model(pta), read_provenance(folder)
    paths = (path for path in folder.glob(f"*/{store.CHECKPOINT}") if path.parent.name not in names)
    stored = {each.identity.name: each for each in map(StoredNoise.read, paths)} | own._stored
    noise = Noise(dict(sorted(stored.items())), own._header)
    if old:
        about["pulsars"] = old["pulsars"] | about["pulsars"]
        about["model"]["pulsars"] = old["model"]["pulsars"] | about["model"]["pulsars"]
    (folder / FITTED_FILE).unlink(missing_ok=True)
    if noise.converged:
        noise._write_values(folder)
    if finish:
        finish(noise, about["model"]["pulsars"])
    write_provenance(folder, about, own._header["seed"])


def _take_up(
    runs: Sequence[NoiseRun], folder: Path | None, known: Mapping[str, StoredNoise] | None, changes: bool
) -> None:
    changed = []
    for run in runs:
        path = folder and folder / store.file_name(run.pulsar.name) / store.CHECKPOINT
        if path and path.exists() and (reason := run.adopt(StoredNoise.read(path), new_goal=True)):
            changed.append(f"{run.pulsar.name}, as {reason}")
        if run.stored is None and known and (stored := known.get(run.pulsar.name)):
            run.adopt(stored)
    if changed and not changes:
        raise FrankenError(
            f"Cannot resume {folder}: it is not of {listed(changed, 1)}. "
            "Repeat the first call, or choose another folder."
        )
    if changed:
        message = f"These pulsars are sampled again, and their old draws move to {folder}/replaced"
        warnings.warn(f"{message}: {listed(changed, 3)}.", FrankenWarning, stacklevel=4)


def _sample(folder: Path | None, run: NoiseRun, pool: WorkerPool) -> None:
    if folder is None:
        return run.advance(pool)
    own = folder / store.file_name(run.pulsar.name)
    if run.stored is None and (own / store.CHECKPOINT).exists():
        (folder / "replaced").mkdir(exist_ok=True)
        digest = StoredNoise.read(own / store.CHECKPOINT).digest
        own.rename(folder / "replaced" / f"{own.name}-{digest}-{secrets.token_hex(2)}")

    def save(stored: StoredNoise) -> None:
        record, draws = as_posterior(stored)
        store.remove(own, everything=False)
        store.write_record(own, record)
        store.write_arrays(own / store.CHECKPOINT, stored.arrays(), draws)

    run.save = save
    run.advance(pool)
    if (own / store.CHECKPOINT).exists() and not (own / "posterior.nc").exists():
        posterior_of(run.draws)._export(own)
