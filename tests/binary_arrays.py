"""Small arrays with a background and a binary, and their covariance written out in full."""

import brute_force
import numpy as np
import red_arrays as red
from enterprise_extensions.deterministic import cw_delay
from scipy import linalg

#: With these, a model has one amplitude for each pulsar and one for the background, as `brute_force` has.
OPTIONS = {
    "n_gwbfreqs": red.COMMON_MODES,
    "n_rnfreqs": red.RED_MODES,
    "Tspan": red.SPAN,
    "dm_noise": False,
    "gamma_common": 4.0,
    "priors": {"*_red_noise_gamma": brute_force.RED_INDEX, "*_log10_A": brute_force.AMPLITUDES},
}
SOURCE = {
    "log10_fgw": -7.95,
    "log10_mc": 8.5,
    "cos_gwtheta": 0.3,
    "gwphi": 2.0,
    "cos_inc": 0.6,
    "psi": 1.0,
    "phase0": 2.5,
}


def middle(psrs):
    return (min(psr.toas.min() for psr in psrs) + max(psr.toas.max() for psr in psrs)) / 2


def delay(psr, tref, **source):
    """enterprise_extensions' waveform, with its pulsar term and all of its evolution."""
    settings = {"psrTerm": True, "evolve": True, "p_dist": 0.0, "tref": tref}
    return cw_delay(psr.toas.copy(), psr.pos, psr.pdist, **settings | source)


def array(count=4, seed=0, source=None, log10_A=-14.0, **layout):
    common = red.spectrum(red.COMMON_MODES, log10_A, 4.0)
    psrs = brute_force.simulate(count, seed, common, **{"n_epochs": 50} | layout)
    for psr, phase in zip(psrs, np.random.default_rng(seed).uniform(0, np.pi, count), strict=True):
        values = {"efac": red.EFAC, "log10_ecorr": red.ECORR}
        psr.noisedict = {f"{psr.name}_{each}_{k}": values[k] for each in psr.backend_flags for k in values}
        if source:
            red.set_residuals(psr, psr.residuals + delay(psr, middle(psrs), p_phase=phase, **source))
    return psrs


def inverse_covariance(psrs, red_log10_A, log10_A, correlated=True):
    """C⁻¹ of all the pulsars' TOAs together, with the timing models marginalised."""
    own = [
        red.white_covariance(psr) + basis * red.spectrum(red.RED_MODES, amplitude, 3.0) @ basis.T
        for psr, amplitude in zip(psrs, red_log10_A, strict=True)
        for basis in [red.fourier(psr.toas, red.RED_MODES)]
    ]
    basis = linalg.block_diag(*(red.fourier(psr.toas, red.COMMON_MODES) for psr in psrs))
    orf = brute_force.hellings_downs(psrs) if correlated else np.eye(len(psrs))
    common = basis @ np.kron(orf, np.diag(red.spectrum(red.COMMON_MODES, log10_A, 4.0))) @ basis.T
    design = linalg.block_diag(*(psr.Mmat for psr in psrs))
    return red.marginal_inverse(linalg.block_diag(*own) + common, design)
