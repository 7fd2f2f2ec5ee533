"""The candidate's Bayes factor from its own chains, which let the noise adapt to the binary.

Where the chains visit strains too small to see, B is the prior's share of those over the posterior's. That
is the Savage-Dickey ratio. A louder binary needs thermodynamic integration over its strain.

Let Λ(h) be the Bayes factor at the strain h. Its slope is d ln Λ / dh = ⟨(s|r) − (s|s)⟩ / h, averaged
over the posterior at that strain (Gelman and Meng 1998, Stat. Sci. 13, 163). The chains go from a strain
h* down to zero and up again, and half of the difference between the two integrals is part of the error.
Bayes' theorem then gives B = Λ(h*) p(h*) / p(h* | data).

At a small strain the chains would wander off, and not find the binary again. So they keep to a box R of
frequency, mass and sky around it, and B is that box's Bayes factor times p(R) / p(R | data).

At a known distance the chirp mass fixes the strain. The binary is then made fainter by moving it away, and
the integral up to its true distance is the box's Bayes factor itself.
"""

from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.stats import qmc

from enterprise_franken.detection.cw._candidate import CHAINS, Candidate
from enterprise_franken.detection.cw._chains import Chains
from enterprise_franken.detection.cw._source import SLOW, SOURCE, STRAIN, Box
from enterprise_franken.detection.cw._waveform import LOG10_H

# The sweeps at each strain, in a first pass, and in a second if that one's error is too large.
_SWEEPS = (20, 120)
# A step lowers the strain by a share between these two.
_LEAST_STEP, _MOST_STEP = 0.02, 0.3
# What the posterior's density at h*, and the steps in the strain, add to the error.
_LEAST_ERROR = 0.3


def is_precise(ln_b: float, error: float) -> bool:
    """Whether ln B may be quoted: its error is at most 0.5, or 15% of a large value."""
    return error <= max(0.5, 0.15 * ln_b)


def savage_dickey(candidate: Candidate, invisible: float) -> tuple[float, float]:
    """Return ln B and its standard error, given a strain below which a binary changes no likelihood."""
    from_prior = candidate.prior.parameters(qmc.Sobol(len(SOURCE), seed=0).random_base2(12))[STRAIN]
    prior_share = np.mean(from_prior < np.log10(invisible))
    shares = candidate.shares_below(invisible)
    if np.count_nonzero(shares) < CHAINS / 2 or not prior_share:
        return np.inf, np.inf
    return float(np.log(prior_share / shares.mean())), float(stats.sem(shares) / shares.mean())


def ln_b_of(candidate: Candidate) -> tuple[float, float]:
    """Return ln B for a binary within the candidate's frequencies, and its standard error."""
    ln_b, error = _integral(candidate, _SWEEPS[0])
    return (ln_b, error) if is_precise(ln_b, error) else _integral(candidate, _SWEEPS[1])


def _box_around(candidate: Candidate) -> Box:
    """Centred on the likeliest draw, and holding 70% of the draws in each coordinate that it limits."""
    sources = np.concatenate(candidate.state["draws_source"])
    whole = Box(sources[candidate.state["draws_ln_ratios"].sum(axis=-1).argmax()])
    reach = np.quantile(whole.offsets(sources), 0.7, axis=0)
    return whole._replace(reach=np.where(SLOW & candidate.prior.free, reach, 1))


def _integral(candidate: Candidate, sweeps: int) -> tuple[float, float]:
    box = _box_around(candidate)
    inside = np.asarray(box.holds(candidate.state["draws_source"]))
    low, middle, high = np.quantile(candidate.parameters()["log10_h"][inside], [0.6, 0.75, 0.9])
    rows = np.linspace(0, inside.sum() - 1, CHAINS).astype(int)
    starts = {name: candidate.state[f"draws_{name}"][inside][rows] for name in Chains._fields[:-1]}
    visits, prior = iter(range(2**31)), candidate.prior

    def visit(chains: Chains, strain: float, settling: int = sweeps // 4) -> tuple[Chains, np.ndarray, float]:
        """Return the chains, the slope at each of their sweeps, and the S/N."""
        source = np.array(chains.source)
        source[:, STRAIN] = (np.log10(strain) - LOG10_H[0]) / np.ptp(LOG10_H)
        distance = prior.space.distance and prior.space.distance * 10**middle / strain
        moved, key = replace(prior, space=replace(prior.space, distance=distance)), (3, sweeps, next(visits))
        found = candidate.sweep(chains._replace(source=source), settling + sweeps, key, box, moved)
        squares = found["squares"].sum(axis=-1)[:, settling:]
        return found["last"], (found["with_data"][:, settling:] - squares) / strain, squares.mean() ** 0.5

    strains, down, up = [10**middle], [], []
    chains, slopes, snr = visit(candidate.chains._replace(**starts), strains[0], 50)
    down.append(slopes.mean(axis=1))
    while snr > 0.7 and strains[-1] > 2 * 10 ** LOG10_H[0]:
        strains.append(strains[-1] * (1 - np.clip(1 / (slopes.std() * strains[-1]), _LEAST_STEP, _MOST_STEP)))
        chains, slopes, snr = visit(chains, strains[-1])
        down.append(slopes.mean(axis=1))
    for strain in strains[::-1]:
        chains, slopes, _ = visit(chains, strain)
        up.append(slopes.mean(axis=1))

    # With no strain the slope is zero, because the phase is uniform.
    integrals = np.array(
        [np.trapezoid([np.zeros(CHAINS), *each], [0, *strains[::-1]], axis=0) for each in (down[::-1], up)]
    )
    variance = integrals.mean(axis=0).var(ddof=1) / CHAINS + np.ptp(integrals.mean(axis=1)) ** 2 / 4
    of_strain = 1 if prior.space.distance else (high - low) / 0.3 / np.ptp(LOG10_H)
    ln_density_ratio = np.log(of_strain * box.prior_share / inside.mean())
    return float(integrals.mean() + ln_density_ratio), float(np.sqrt(variance + _LEAST_ERROR**2))
