"""Signals that a user might bring, and a small array to try them on."""

import numpy as np
from brute_force import WHITE, power_laws, simulate
from enterprise.signals import deterministic_signals, gp_signals, parameter, signal_base, utils
from red_arrays import COMMON_MODES, ECORR, EFAC, RED_MODES, SPAN, spectrum
from scipy.interpolate import interp1d

OPTIONS = {"n_gwbfreqs": COMMON_MODES, "n_rnfreqs": RED_MODES, "Tspan": SPAN}
FREQUENCY = 5.4 / SPAN


def array(count=3, log10_A=-13.5, gamma=4.0, seed=3):
    red = power_laws(RED_MODES, np.resize([-13.2, -15.0, -14.0], count), 3.0)
    psrs = simulate(count, seed, spectrum(COMMON_MODES, log10_A, gamma), red)
    for psr in psrs:
        keys = [f"{psr.name}_{backend}" for backend in np.unique(psr.backend_flags)]
        psr.noisedict = {
            f"{key}_{kind}": v for key in keys for kind, v in (("efac", EFAC), ("log10_ecorr", ECORR))
        }
    return psrs


def stock(psrs, added):
    """The factories' model of that array, built by hand. `added` is a signal, or a list of each pulsar's."""
    red = utils.powerlaw(log10_A=parameter.Uniform(-20, -11), gamma=parameter.Uniform(0, 7))
    noise = WHITE + gp_signals.FourierBasisGP(red, components=RED_MODES, Tspan=SPAN, name="red_noise")
    each = added if isinstance(added, list) else [added] * len(psrs)
    return signal_base.PTA([(noise + own)(psr) for psr, own in zip(psrs, each, strict=True)])


@parameter.function
def sinusoid(toas, log10_a=-7, phase=0, frequency=FREQUENCY):
    return 10**log10_a * np.sin(2 * np.pi * frequency * toas + phase)


def wave(**more):
    free = {
        "log10_a": parameter.Uniform(-9, -5)("wave_log10_a"),
        "phase": parameter.Uniform(0, 6.2832)("wave_phase"),
    }
    return deterministic_signals.Deterministic(sinusoid(**free | more), name="wave")


def clock_error(modes=6):
    law = utils.powerlaw(log10_A=parameter.Uniform(-15, -12.5)("clock_log10_A"), gamma=2.0)
    return gp_signals.FourierBasisCommonGP(
        law, utils.monopole_orf(), components=modes, Tspan=SPAN, name="clock"
    )


@parameter.function
def bump(f, log10_h=-7):
    return 100.0**log10_h * np.exp(-((f * SPAN - 2) ** 2))


@parameter.function
def lumpy(f, log10_A=-14):
    """SciPy's interpolation takes no JAX tracer."""
    return spectrum(len(f) // 2, float(interp1d([-20, -10], [-20, -10])(log10_A)), 4.0)
