"""Small arrays of two PTAs and three telescopes, with a background, red noise and faults to order."""

import numpy as np
import red_arrays as red
from enterprise.signals import utils
from synthetic import DAY, make_pulsar, sky_position

from enterprise_franken import FrankenPulsar

OPTIONS = {"n_gwbfreqs": red.COMMON_MODES, "n_rnfreqs": red.RED_MODES, "Tspan": red.SPAN}
#: Each dataset's backends, with their telescopes.
SYSTEMS = {"north": {"A_L": "ash", "A_S": "ash", "B_L": "birch"}, "south": {"C_L": "cedar"}}


def background(names, params, rng):
    """Return each pulsar's Fourier coefficients: its red noise, and a Hellings-Downs background."""
    places = [sky_position(name) for name in names]
    pos = [np.array([np.cos(d) * np.cos(r), np.cos(d) * np.sin(r), np.sin(d)]) for r, d in places]
    orf = np.array([[utils.hd_orf(a, b) for b in pos] for a in pos])
    common = red.spectrum(red.COMMON_MODES, params["gw_log10_A"], params["gw_gamma"])
    own = [
        red.spectrum(red.RED_MODES, *(params[f"{name}_red_noise_{key}"] for key in ("log10_A", "gamma")))
        for name in names
    ]
    coefficients = np.sqrt(own) * rng.normal(size=np.shape(own))
    coefficients[:, : len(common)] += (
        np.linalg.cholesky(orf) @ rng.normal(size=(len(names), len(common))) * np.sqrt(common)
    )
    return coefficients


def simulate(names, params, seed, *, systems=SYSTEMS, n_epochs=90, n_channels=2, stock=False):
    """Return combined pulsars, or `stock` ones of one dataset, drawn from the model of `red_arrays`."""
    rng, psrs = np.random.default_rng(seed), []
    for name, coefficients in zip(names, background(names, params, rng), strict=True):
        datasets = {}
        for number, (label, telescopes) in enumerate(systems.items()):
            layout = {"n_epochs": n_epochs, "n_channels": n_channels, "backends": tuple(telescopes)}
            psr = datasets[label] = make_pulsar(name, seed=number, toaerr=3e-7, **layout)
            psr._telescope = np.array([telescopes[each] for each in psr._flags["f"]])
            white = np.linalg.cholesky(red.white_covariance(psr)) @ rng.normal(size=len(psr.toas))
            red.set_residuals(psr, white + red.fourier(psr.toas, red.RED_MODES) @ coefficients)
            values = {"efac": red.EFAC, "log10_ecorr": red.ECORR}
            psr.noisedict = {f"{name}_{each}_{key}": values[key] for each in telescopes for key in values}
        psrs.append(psr if stock else FrankenPulsar(datasets))
    return psrs


def template(psr, backends, start, end=np.inf, *, drift=False, index=0):
    """Return a fault of unit size in the backends whose names start with `backends`."""
    mjd = psr.toas / DAY
    shape = np.clip((mjd - start) / (end - start), 0, 1) if drift else (start <= mjd) & (mjd < end)
    return shape * np.char.startswith(psr.backend_flags, backends) * (1400 / psr.freqs) ** index


def add(psrs, size, *where, **how):
    for psr in psrs:
        psr.residuals = psr.residuals + size * template(psr, *where, **how)
