"""Draws of the CURN model from each pulsar's stored noise, in seconds and without a Markov chain.

The posterior of the common power law c is put on a grid. A pulsar's likelihood of c is the mean, over its
stored draws θ, of the weights L(θ, c) / Z(θ), which then also choose its draws.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken._progress import progress
from enterprise_franken.backend.describe import constants_of
from enterprise_franken.backend.evaluate import OnCommon, SplitLikelihood
from enterprise_franken.backend.kernels import response
from enterprise_franken.backend.plan import listed
from enterprise_franken.detection._array import Array
from enterprise_franken.detection.statistic import unit_power_law
from enterprise_franken.inference import Alone, Noise, NoiseSettings, run_noise
from enterprise_franken.inference._density import density_of, sampled_model
from enterprise_franken.inference.noise import NoiseRun
from enterprise_franken.models import only

DRAWS = 400
_GAMMAS, _LOG10_AMPLITUDES = np.linspace(0.25, 6.75, 14), np.linspace(-18, -11, 141)
# How many of a pulsar's stored draws are kept, and how many of those serve for the grid.
_KEPT, _ON_GRID = 256, 48
_SPECTRA = 8


@dataclass(frozen=True)
class _Stored:
    """Some of a pulsar's draws: the parameters' `names` and `values`, their matrices, and ln Z."""

    names: list[str]
    values: Array
    noise: OnCommon
    ln_evidence: Array
    frequencies: Array

    def on_grid(self, gammas: Array, log10_amplitudes: Array) -> Array:
        """Return ln L(c), (gammas, amplitudes). One eigendecomposition serves for all amplitudes."""
        some = evenly(len(self.values), _ON_GRID)
        noise = OnCommon(*(each[some] for each in self.noise))
        none = np.zeros(len(self.frequencies))
        weight, filtered = response(noise.gram, noise.precision(none))
        without, power, rows = noise.lnlike(none) - self.ln_evidence[some], 100**log10_amplitudes, []
        for root in np.sqrt(unit_power_law(self.frequencies, gammas)):
            values, vectors = np.linalg.eigh(weight * root * root[:, None])
            along = np.einsum("di,dij->dj", filtered * root, vectors)
            gain = 1 + power[:, None, None] * values.clip(0)
            lnlike = 0.5 * np.sum(power[:, None, None] * along**2 / gain - np.log(gain), axis=-1)
            rows.append(special.logsumexp(without + lnlike, axis=-1))
        return np.array(rows)

    def drawn(self, spectra: Array) -> Array:
        """Return `DRAWS` of the values, weighted for some draws of the common spectrum."""
        ln_weights = np.array([self.noise.lnlike(each) for each in spectra]) - self.ln_evidence
        return self.values[_resample(special.softmax(ln_weights, axis=1).mean(axis=0))]


def evenly(count: int, most: int) -> Any:
    """Return at most so many of the numbers below `count`, evenly spread."""
    most = min(count, most)
    return (2 * np.arange(most) + 1) * count // (2 * most)


def _resample(weights: Array) -> Any:
    """Systematic resampling, which adds less scatter than independent draws do."""
    return np.searchsorted(np.cumsum(weights)[:-1], (np.arange(DRAWS) + 0.5) / DRAWS)


def _stored(pta: Any, name: str, noise: Noise) -> _Stored:
    """A pulsar is compiled alone, so that the memory of one is free for the next."""
    density = density_of(sampled_model(only(pta, [name])))
    if not isinstance(split := density.split, SplitLikelihood):
        raise FrankenError(f"The check needs a model whose pulsars can be taken apart, but {split}.")
    run = NoiseRun(density, 0, 0, 2)
    if reason := run.adopt(noise._stored[name]):
        raise FrankenError(
            f"{noise._source} is not of this model: for {name}, {reason}. Use the data and the options that "
            "it was sampled with, or bring it up to date with sample_noise(resume=True) "
            "(franken noise --resume)."
        )
    chains, length = run.draws.values.shape[:2]
    kept = np.divmod(evenly(chains * length, _KEPT), length)
    return _Stored(
        [density.names[index] for index in run.pulsar.indices],
        run.draws.values[kept],
        split.unpack(run.table()[kept]),
        run.draws.state.rows[..., -1][kept],
        np.asarray(split.common.frequencies),
    )


def _all_stored(pta: Any, noise: Noise | None, span: float) -> list[_Stored]:
    """A pulsar that has no stored draws is sampled, once the others are known to be of this model."""
    names = sorted(pta.pulsars)
    if noise and not any(name in noise for name in names):
        raise FrankenError(f"{noise._source} has none of these pulsars. It has {listed(list(noise), 3)}.")
    given = {name: each for name, each in (noise._stored if noise else {}).items() if name in names}
    if late := [name for name, each in given.items() if each.state.rows.size and not each.finished]:
        message = f"The stored noise of {listed(late)} has not converged, so its findings are uncertain."
        warnings.warn(message, FrankenWarning, stacklevel=4)
    ready = [name for name in names if name in given and given[name].state.rows.size]
    found = {n: _stored(pta, n, noise) for n in progress(ready, what="Reading noise", unit="pulsar") if noise}
    if missing := [name for name in names if name not in found]:
        new = run_noise(only(pta, missing), None, NoiseSettings(seed=0), span, {}, None, Alone())
        found |= {name: _stored(pta, name, new) for name in missing}
    return [found[name] for name in names]


def common_draws(pta: Any, noise: Noise | None, span: float) -> Array:
    """Return (`DRAWS`, parameters) for a power-law model from `curn`, whose `Tspan` is `span`."""
    pulsars = _all_stored(pta, noise, span)
    fixed = {each.name: each.value for each in constants_of(pta)}
    gammas, amplitudes = (
        np.array([fixed[name]], dtype=float) if name in fixed else grid
        for name, grid in (("gw_gamma", _GAMMAS), ("gw_log10_A", _LOG10_AMPLITUDES))
    )
    lnlike = np.sum([each.on_grid(gammas, amplitudes) for each in pulsars], axis=0)
    row, column = np.unravel_index(_resample(special.softmax(lnlike.ravel())), lnlike.shape)
    columns = {"gw_gamma": gammas[row], "gw_log10_A": amplitudes[column]}
    spectra = 100 ** amplitudes[column, None] * unit_power_law(pulsars[0].frequencies, gammas[row])
    for each in pulsars:
        columns |= zip(each.names, each.drawn(spectra[evenly(DRAWS, _SPECTRA)]).T, strict=True)
    if shared := [name for name in pta.param_names if name not in columns]:
        raise FrankenError(f"The pulsars can share only a power law in a check, not {listed(shared, 3)}.")
    return np.reshape([columns[name] for name in pta.param_names], (-1, DRAWS)).T
