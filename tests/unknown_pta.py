"""Pulsars of a PTA that we do not know: three backends, a DM polynomial, and no noise values."""

import numpy as np
from red_arrays import SPAN, fourier, set_residuals, spectrum
from synthetic import make_pulsar

BACKENDS = ("low", "mid", "top")
#: For each term: its chromatic index, and the backend that it is confined to.
TERMS = {"red_noise": (0, None), "dm_gp": (2, None), "chrom_gp": (4, None), "group_noise_mid": (0, "mid")}
EFAC = 1.5


def observed(name, seed=0, n_epochs=90, **amplitudes):
    """Each keyword names a term, and gives its log10 A. All have gamma = 3."""
    psr = make_pulsar(name, seed=seed, n_epochs=n_epochs, backends=BACKENDS, pta="Ours", noise=False)
    rng, years = np.random.default_rng([seed, 1]), (psr._toas - psr._toas.min()) / SPAN
    psr._designmatrix = np.column_stack(
        [psr._designmatrix, *(years**n * (1400 / psr._ssbfreqs) ** 2 for n in range(3))]
    )
    psr.fitpars = [*psr.fitpars, "DM", "DM1", "DM2"]
    delay = EFAC * psr.toaerrs * rng.normal(size=len(psr.toas))
    for term, log10_A in amplitudes.items():
        index, backend = TERMS[term]
        process = fourier(psr.toas, 15) @ (np.sqrt(spectrum(15, log10_A, 3.0)) * rng.normal(size=30))
        delay += process * (1400 / psr.freqs) ** index * ((psr.backend_flags == backend) | (backend is None))
    set_residuals(psr, delay)
    return psr


def true_white(psr):
    return {f"{psr.name}_{backend}_efac": EFAC for backend in BACKENDS}
