"""The Bayes factor of a loud binary, by thermodynamic integration over its strain.

Let Λ(h) be the Bayes factor at the strain h. Its slope is d ln Λ / dh = ⟨(s|r) − (s|s)⟩ / h, averaged
over the posterior at that strain (Gelman and Meng 1998, Stat. Sci. 13, 163). The chains go from a strain
h* down to zero and up again, and half of the difference between the two integrals is part of the error.
Bayes' theorem then gives B = Λ(h*) p(h*) / p(h* | data).
"""

import numpy as np

from enterprise_franken.detection.cw._candidate import CHAINS, Candidate
from enterprise_franken.detection.cw._source import STRAIN
from enterprise_franken.detection.cw._sweep import Chains
from enterprise_franken.detection.cw._waveform import LOG10_H

_SETTLING, _SWEEPS = 5, 20
# A step lowers the strain by a share between these two.
_LEAST_STEP, _MOST_STEP = 0.02, 0.3
# What the posterior's density at h* adds to the error.
_DENSITY_ERROR = 0.1


def ln_b_of(candidate: Candidate) -> tuple[float, float]:
    """Return ln B for a binary within the candidate's frequencies, and its standard error."""
    low, middle, high = np.quantile(candidate.parameters()["log10_h"], [0.6, 0.75, 0.9])
    visits = iter(range(2**31))

    def visit(chains: Chains, strain: float, settling: int = _SETTLING) -> tuple[Chains, np.ndarray, float]:
        """Return the chains, the slope at each of their sweeps, and the S/N."""
        source = np.array(chains.source)
        source[:, STRAIN] = (np.log10(strain) - LOG10_H[0]) / np.ptp(LOG10_H)
        found = candidate.sweep(chains._replace(source=source), settling + _SWEEPS, (3, next(visits)), True)
        squares = found["squares"].sum(axis=-1)[:, settling:]
        return found["last"], (found["with_data"][:, settling:] - squares) / strain, squares.mean() ** 0.5

    strains, down, up = [10**middle], [], []
    chains, slopes, snr = visit(candidate.chains, strains[0], 10 * _SETTLING)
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
    ln_density_ratio = np.log((high - low) / 0.3 / np.ptp(LOG10_H))
    return float(integrals.mean() + ln_density_ratio), float(np.sqrt(variance + _DENSITY_ERROR**2))
