"""Choose how to sample a model, and take up what earlier runs have left."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.backend.evaluate import PulsarLikelihood, SplitLikelihood
from enterprise_franken.backend.plan import listed
from enterprise_franken.inference import store
from enterprise_franken.inference._density import Density
from enterprise_franken.inference._pool import WorkerPool
from enterprise_franken.inference._posterior import Posterior
from enterprise_franken.inference.array._joint import JointSampler
from enterprise_franken.inference.array._one_stage import OneStage
from enterprise_franken.inference.array._two_stages import TwoStages
from enterprise_franken.inference.mcmc import Run, Sampler, coefficients
from enterprise_franken.inference.noise import Noise, NoiseRun, PulsarSampler, StoredNoise, too_many_draws
from enterprise_franken.models import changed_by

# With more shared parameters than this, as in a free spectrum, only the background's need precise medians.
_MOST_REPORTED, _ALWAYS_REPORTED = 6, ("gw_log10_A", "gw_gamma")


def noise_of(posterior: Posterior | None) -> Mapping[str, StoredNoise]:
    """The noise draws that a posterior was made from, as far as it has them."""
    if posterior is not None and isinstance(folder := posterior._noise, Path):
        paths = {name: store.noise_path(folder, name) for name in posterior._record.pulsars}
        posterior._noise = {name: StoredNoise.read(path) for name, path in paths.items() if path.exists()}
    return {} if posterior is None else posterior._noise  # type: ignore[return-value]


def _why_not_two_stages(density: Density, ess: float) -> str | None:
    if not isinstance(density.split, SplitLikelihood):
        return str(density.split)
    if density.split.common.correlations and coefficients.init(density.split.common) is None:
        return "its correlations are not positive definite"
    return too_many_draws(density.split, 3 * ess)


def _one_pulsar(density: Density) -> Sampler | None:
    if density.pulsars and len(density.pulsars) == 1:
        pulsar = PulsarLikelihood(density.pulsars[0], np.zeros(0, dtype=int), density.context)
        if len(pulsar.indices) == len(density.names):
            return PulsarSampler(density, pulsar, np.zeros(0))
    return None


def _warn(message: str) -> None:
    warnings.warn(message, FrankenWarning, stacklevel=6)


def _noise_runs(
    density: Density, chains: int, seed: int, noise: Noise | None, known: Sequence[Mapping[str, StoredNoise]]
) -> tuple[list[NoiseRun], list[bool]]:
    """Set up each pulsar's first stage, from the first `known` draws that fit it, or else from `noise`.

    Also return, for each pulsar, whether the user's `noise` fits it.
    """
    assert isinstance(density.split, SplitLikelihood)
    runs = [NoiseRun(density, number, seed, min(chains, 8)) for number in range(len(density.split.pulsars))]
    faults = []
    given, again = [], dict[str, str]()
    for run in runs:
        name = run.pulsar.name
        reason = run.adopt(noise._stored[name]) if noise and name in noise else None
        given.append(run.stored is not None)
        for stored in (each[name] for each in known if name in each):
            if stored is run.stored or run.adopt(stored) is None:
                break
        if reason and not (option := changed_by(density.pta[name]) if density.pta else ""):
            faults.append(f"{name}, {reason}")
        elif reason and run.stored is None:
            again[name] = f"{option} changes its own noise model: for {name}, {reason}"
    if noise and not any(run.pulsar.name in noise for run in runs):
        raise FrankenError(
            f"{noise._source} has none of this model's pulsars. It has {listed(list(noise), 3)}."
        )
    if noise and faults:
        span = f" If pulsars were added or left out, build the model with Tspan={noise.Tspan!r}." * (
            "Hz" in faults[0]
        )
        more = f", and {len(faults) - 1} more pulsars differ" * (len(faults) > 1)
        raise FrankenError(
            f"{noise._source} is not of this model: for {faults[0]}{more}.{span} Use the data and "
            "the options that it was sampled with, or bring it up to date with sample_noise(resume=True) "
            "(franken noise --resume)."
        )
    if again:
        _warn(
            f"The noise of {listed(list(again), 3)} is sampled again, because {next(iter(again.values()))}."
        )
    return runs, given


def check_noise(density: Density, noise: Noise) -> None:
    """Raise `FrankenError` if `sampling_of` would refuse this noise."""
    with warnings.catch_warnings(action="ignore", category=FrankenWarning):
        _noise_runs(density, 1, 0, noise, ())


def sampling_of(
    density: Density,
    chains: int,
    seed: int,
    pool: WorkerPool,
    *,
    ess: float = 0,
    noise: Noise | None = None,
    saved: Posterior | None = None,
    known: Sequence[Mapping[str, StoredNoise]] = (),
    near: np.ndarray | None = None,
    reported: Sequence[int] = (),
    folder: Path | None = None,
) -> OneStage | TwoStages:
    """Return the model's sampler: `TwoStages` where that applies, and otherwise `OneStage`.

    Args:
        ess: The effective sample size that the chains will have to reach.
        noise: The user's stored noise, which must be of this model.
        saved: The run to continue.
        known: Noise draws to use for any pulsars that they fit.
        near: Draws (draws, parameters) of a posterior much like this one, which save most of the warm-up.
        reported: The shared parameters.
        folder: Where new noise draws go.
    """
    draws, state = (saved._draws, saved._state) if saved else (None, None)
    few = len(reported) <= _MOST_REPORTED
    precise = np.array([i for i in reported if few or density.names[i] in _ALWAYS_REPORTED], dtype=int)
    reason, alone = _why_not_two_stages(density, ess), None if noise else _one_pulsar(density)
    if reason and noise:
        _warn(f"The noise is sampled again together with all else, which is far slower, because {reason}.")
    if reason or alone:
        sampler = alone or JointSampler(density)
        state = (
            state
            if state and state.x.shape[1] == sampler.coordinates.size and not (draws and draws.noise)
            else None
        )
        run = Run(sampler, chains, seed, pool, state)
        if state is None and near is not None:
            others = (len(near), sampler.coordinates.size - near.shape[1])
            run.start_near(np.hstack([near, np.random.default_rng(0).normal(size=others)]), 3)
        sampling = OneStage(density, precise, run)
        sampling.keep(draws, all_of_them=state is None)
        return sampling

    runs, given = _noise_runs(density, chains, seed, noise, [noise_of(saved), *known])
    for each in runs:
        if each.stored is None and ess:  # These draws serve one posterior, which asks for more if it must.
            each.aim(most=1.6 * ess)
    for each in runs if folder else ():
        each.save = partial(_save, folder)  # type: ignore[arg-type]
    stages = TwoStages(density, precise, runs, given, chains, seed, pool)
    if near is not None:
        stages.start_near(near)
    stages.restore(draws, state if state and state.x.shape[1] == len(density.split.shared) else None)  # type: ignore[union-attr]
    return stages


def _save(folder: Path, stored: StoredNoise) -> None:
    store.write_arrays(store.noise_path(folder, stored.identity.name), stored.arrays())
