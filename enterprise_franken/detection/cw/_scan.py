"""The likelihood ratio Λ(h) of a binary in every frequency band and sky cell, at one draw of the noise.

Averaged over the posterior of the model with no binary, and over a binary's prior, Λ is the Bayes factor.
So each band and cell gets random binaries from the prior, and no peak can be missed as a chain might.
The Earth term's Λ is exact. Given it and a draw of ξ, the pulsar terms are independent, and each is
averaged over a few phases and distances. That is an unbiased estimate, apart from rounding each pulsar
term's frequency to a grid of 1 / (8 T).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from enterprise_franken.backend.kernels import Array, namespace
from enterprise_franken.detection.cw import _waveform as waveform
from enterprise_franken.detection.cw._products import NoiseDraw, Products, PulsarsOnBasis
from enterprise_franken.detection.cw._space import LIMIT_CELLS, SearchSpace
from enterprise_franken.detection.cw._statistics import earth_products

_ORIENTATIONS, _PHASES = 4, 8
# The strains at which Λ is found, as the S/N of a typical binary. The last few are for blind directions.
_SNRS = np.append(np.geomspace(0.4, 24, 12), 24 * 3.0 ** np.arange(1, 5))


class Binaries(NamedTuple):
    """Binaries of one frequency and chirp mass, in s directions, each with o orientations."""

    earth: Array  # the Earth term's `chirp`, (2, m)
    pulsar_terms: Array  # those of the pulsar terms, at q frequencies, (q, 2, m)
    which: Array  # the frequency that each of a pulsar's n trial distances gives, (n, s, pulsars)
    phases: Array  # the cosine and sine of each trial's phase, (n, s, pulsars, 2)
    patterns: Array  # (F₊, F×), (s, pulsars, 2)
    polarisations: Array  # (s, o, 2, 2)
    scatter: Array  # for each direction, a draw of the correlated coefficients a, (pulsars, k, s)


def ln_ratios(products: Products, binaries: Binaries, strains: Array) -> Array:
    """ln Λ of each binary at each strain, with the pulsar terms marginalised, (o, s, strains)."""
    earth, terms, which, phases, patterns, polarisations, scatter = binaries
    xp, (sky, count), size = namespace(earth, products.weights), patterns.shape[:2], len(terms)
    spread, amplitudes = products.spread(earth), polarisations.reshape(sky, -1, 4)
    matrices = earth_products(products.between(earth, spread), patterns)
    linear = -(amplitudes @ (patterns.mT @ (products.filtered @ earth.T)).reshape(sky, 4, 1))[..., 0]
    quadratic = ((amplitudes @ matrices) * amplitudes).sum(axis=-1)
    of_earth = strains * (linear.T[..., None] - 0.5 * strains * quadratic.T[..., None])

    # The products of a pulsar term p, for every frequency in the table, and then for the trials' own.
    rows, pulsar, direction = terms.reshape(2 * size, -1), np.arange(count), np.arange(sky)[:, None]
    weighted = (rows @ products.weights).reshape(count, size, 2, -1)
    pulled = (patterns.swapaxes(1, 2).reshape(2 * sky, count) @ spread.reshape(count, -1)).reshape(
        sky, 4, count, -1
    )
    pulled = xp.concatenate([pulled.transpose(2, 3, 0, 1), scatter[..., None]], axis=-1).reshape(
        count, -1, 5 * sky
    )
    shared = ((rows @ products.overlaps.mT) @ pulled).reshape(count, size, 2, sky, 5)
    own = xp.concatenate(
        [weighted @ terms.mT, weighted @ earth.T, (products.filtered @ rows.T).reshape(count, size, 2, 1)], -1
    )
    own, shared = (
        phases[..., :1] * each[..., 0, :] + phases[..., 1:] * each[..., 1, :]
        for each in (own[pulsar, which], shared.transpose(0, 1, 3, 2, 4)[pulsar, which, direction])
    )
    with_itself, with_data = (own[..., :2] * phases).sum(axis=-1), own[..., 4] - shared[..., 4]
    with_earth = (patterns[..., None] * own[..., None, 2:4]).reshape(*which.shape, 4) - shared[..., :4]

    # Single precision is enough from here, and three times as fast. It needs numbers of order 1.
    unit, sizes = (
        strains[0],
        xp.linalg.norm(patterns[:, None] @ polarisations, axis=-1),
    )  # |A|, (s, o, pulsars)
    first = (unit * sizes * with_data[:, :, None]).astype(np.float32)
    second = unit**2 * sizes * (amplitudes @ with_earth.mT - 0.5 * sizes * with_itself[:, :, None])
    second, ratios = second.astype(np.float32), (strains / unit).astype(np.float32)
    of_pulsars = [waveform.log_mean_exp(h * (first + h * second)).sum(axis=-1) for h in ratios]
    return of_earth + xp.stack(of_pulsars, axis=-1).swapaxes(0, 1)


def strains_of(pulsars: PulsarsOnBasis, products: Products, space: SearchSpace) -> np.ndarray:
    """The strains at which Λ is found in each band, (bands, strains)."""
    waves = waveform.chirp(pulsars.basis.nodes, space.centres, np.array(1e-30), np.zeros(()))
    squares = ((waves @ products.weights.sum(axis=0)) * waves).sum(axis=(1, 2)) / 2
    return np.asarray(_SNRS / np.sqrt(squares)[:, None])


class _Trials:
    """Random directions, orientations and pulsar distances for one band, and their `unit` coordinates."""

    def __init__(self, pulsars: PulsarsOnBasis, space: SearchSpace, rng: np.random.Generator) -> None:
        self._nodes, self._span, sky = pulsars.basis.nodes, space.span, int(np.prod(LIMIT_CELLS))
        self.cos_theta, self.phi = space.sky(LIMIT_CELLS, rng.random((2, sky)))
        self._patterns, away = waveform.antenna(pulsars.positions, self.cos_theta, self.phi)
        cos_inc = 2 * (np.arange(_ORIENTATIONS) + rng.random((sky, _ORIENTATIONS))) / _ORIENTATIONS - 1
        self.orientations = np.stack([cos_inc, *(np.pi * n * rng.random(cos_inc.shape) for n in (1, 2))])
        mean, error = pulsars.distances
        self._delays = (
            waveform.KPC * away * (mean + error * rng.standard_normal((_PHASES, *away.shape))).clip(0)
        )
        angles = 2 * np.pi * (np.arange(_PHASES)[:, None, None] + rng.random(away.shape)) / _PHASES
        self._phases = np.stack([np.cos(angles), np.sin(angles)], axis=-1)

    def binaries(self, frequency: float, log10_mc: float, scatter: np.ndarray, padded: bool) -> Binaries:
        """If `padded`, the pulsar terms' number is a power of 4, so that few sizes are compiled."""
        rate = waveform.chirp_rate(np.array(frequency), np.array(log10_mc))
        steps = max(16, round(8 * self._span * frequency))
        lowered = np.rint(steps * (1 + rate * self._delays) ** (-3 / 8)).clip(1).astype(int)
        used = np.flatnonzero(np.bincount(lowered.ravel()))
        which = np.searchsorted(used, lowered)
        if padded:
            used = np.resize(used, 4 ** int(np.ceil(np.log2(len(used)) / 2)))
        lags = (np.append(used, steps) / steps) ** (-8 / 3) - 1
        waves = waveform.chirp(self._nodes, np.array(frequency), np.asarray(rate), lags)
        polarisations = waveform.polarisations(*self.orientations)
        return Binaries(waves[-1], waves[:-1], which, self._phases, self._patterns, polarisations, scatter)


def scan(
    pulsars: PulsarsOnBasis,
    draw: NoiseDraw,
    space: SearchSpace,
    strains: np.ndarray,
    places: np.ndarray,
    rng: np.random.Generator,
    compiled: Callable[[Binaries, np.ndarray], np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return ln Λ, (bands, sky cells, strains), and the likeliest binary in each band, (bands, 9).

    That binary is its ln Λ, and then its parameters in the order of `SOURCE`. `places` is (bands, 2): where
    in its band the frequency is, and where in its range the chirp mass, each from 0 to 1. `compiled` stands
    in for `ln_ratios` on another device than the CPU.
    """
    ratios_of = compiled or (lambda binaries, own: np.asarray(ln_ratios(draw.products, binaries, own)))
    scatter, edges, tables, likeliest = draw.scatter(int(np.prod(LIMIT_CELLS)), rng), space.edges, [], []
    for band, (own, (in_band, in_masses)) in enumerate(zip(strains, places, strict=True)):
        frequency, trials = (
            edges[band] * (edges[band + 1] / edges[band]) ** in_band,
            _Trials(pulsars, space, rng),
        )
        lightest, heaviest = waveform.LOG10_MC[0], float(waveform.heaviest(frequency, space.span))
        if space.distance is None:
            masses = np.full(len(own), lightest + in_masses * (heaviest - lightest))
        else:
            masses = np.clip(waveform.log10_mc_of(frequency, own, space.distance), lightest, heaviest)
        parts = [
            ratios_of(trials.binaries(frequency, mass, scatter, bool(compiled)), own[masses == mass])
            for mass in np.unique(masses)
        ]
        found = np.concatenate(parts, axis=-1)
        tables.append(waveform.log_mean_exp(found))
        turn, cell, loudness = np.unravel_index(found.argmax(), found.shape)
        source = [np.log10(frequency), masses[loudness], trials.cos_theta[cell], trials.phi[cell]]
        likeliest.append([found.max(), *source, np.log10(own[loudness]), *trials.orientations[:, cell, turn]])
    return np.array(tables, dtype=np.float32), np.array(likeliest)
