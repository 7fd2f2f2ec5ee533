"""The timing residuals from a circular binary, in the conventions of enterprise_extensions' `cw_delay`.

A pulsar's residual is h Re[A (e^{iχ} Z_p(t) − e^{iφ₀} Z_e(t))] (Ellis, Siemens and Creighton 2012,
ApJ 756, 175). A depends on the sky position and the orientation. Z_e is the Earth term's chirp, and Z_p
that of the pulsar term, which left the binary a time τ = L (1 − cos μ) earlier, for a pulsar at the
distance L and an angle μ from the source. Its phase χ is free, since no distance is known to a wavelength.
"""

import numpy as np
from enterprise import constants

from enterprise_franken.backend.kernels import Array, namespace

KPC, MPC = constants.kpc / constants.c, constants.Mpc / constants.c  # in light seconds
#: The priors of `cw_block_circ`, which are uniform in log10 h and in log10 of the chirp mass in M☉.
LOG10_H, LOG10_MC = (-18.0, -11.0), (6.0, 10.0)
#: From the middle of the data to their end, the frequency may rise by at most this many times 1 / T.
MOST_DRIFT = 4.0


def _mass_term(log10_mc: Array) -> Array:
    """M^{5/3}, with the chirp mass M in seconds."""
    return (10.0**log10_mc * constants.Tsun) ** (5 / 3)


def chirp_rate(frequency: Array, log10_mc: Array) -> Array:
    """k in 1 / s, for which the frequency is f(t) = f (1 − k t)^{−3/8}. The binary merges at t = 1 / k."""
    return 256 / 5 * _mass_term(log10_mc) * (np.pi * frequency) ** (8 / 3)


def strain_times_distance(frequency: Array, log10_mc: Array) -> Array:
    """h D = 2 M^{5/3} (π f)^{2/3}, with the luminosity distance D in Mpc."""
    return 2 * _mass_term(log10_mc) * (np.pi * frequency) ** (2 / 3) / MPC


def log10_mc_of(frequency: Array, strain: Array, distance: float) -> Array:
    """The inverse of `strain_times_distance`."""
    return 0.6 * np.log10(strain * distance / strain_times_distance(frequency, np.zeros(())))


def heaviest(frequency: Array, span: float) -> Array:
    """The largest log10 chirp mass of the prior, which is 10 unless that would exceed `MOST_DRIFT`."""
    xp, rate = namespace(frequency), 2 / span * (1 - (1 + MOST_DRIFT / (frequency * span)) ** (-8 / 3))
    return xp.minimum(0.6 * xp.log10(rate / chirp_rate(frequency, np.zeros(()))), LOG10_MC[1])


def chirp(times: Array, frequency: Array, rate: Array, lag: Array) -> Array:
    """(Re Z, −Im Z) in s for a strain of 1, with the shape (..., 2, times). Z is real at the time 0.

    `lag` is k τ, which is zero for the Earth term. It, `frequency` and `rate` broadcast to (...).
    """
    xp = namespace(frequency, rate, lag)
    stretch = (1 + lag)[..., None]
    frequency, rate = frequency[..., None], rate[..., None] / stretch
    # This is (1 − k t)^{1/8} − 1. The phase needs its fifth power, whose 1 would cancel in a slow binary.
    roots = [xp.sqrt(1 - rate * times)]
    roots += [root := xp.sqrt(roots[0]), xp.sqrt(root)]
    y = -rate * times / ((1 + roots[0]) * (1 + roots[1]) * (1 + roots[2]))
    cycles = -1.6 * frequency * stretch ** (-3 / 8) / rate * y * (5 + y * (10 + y * (10 + y * (5 + y))))
    amplitude = stretch ** (1 / 8) / (2 * np.pi * frequency) * (1 + y)
    # Within one cycle, single precision errs by under 10⁻⁶, and its sines are many times as fast.
    angle = (2 * np.pi * (cycles - xp.rint(cycles))).astype(np.float32)
    return xp.stack([amplitude * xp.cos(angle), -amplitude * xp.sin(angle)], -2)


def antenna(positions: np.ndarray, cos_theta: Array, phi: Array) -> tuple[Array, Array]:
    """(F₊, F×) of each pulsar, (..., pulsars, 2), and 1 − cos μ, (..., pulsars), for sources at (...)."""
    xp = namespace(cos_theta, phi)
    cos_theta, phi, (x, y, z) = cos_theta[..., None], phi[..., None], positions.T
    sin_theta, along = xp.sqrt(1 - cos_theta**2), x * xp.cos(phi) + y * xp.sin(phi)
    m, n = x * xp.sin(phi) - y * xp.cos(phi), sin_theta * z - cos_theta * along
    away = xp.maximum(1 - sin_theta * along - cos_theta * z, 1e-12)
    return xp.stack([0.5 * (m**2 - n**2), m * n], axis=-1) / away[..., None], away


def polarisations(cos_inc: Array, psi: Array, phase: Array) -> Array:
    """(..., 2, 2): a matrix that takes (F₊, F×) to the real and imaginary parts of A e^{iφ₀}."""
    xp = namespace(cos_inc, psi, phase)
    odd, even, cos, sin = 2 * cos_inc, 1 + cos_inc**2, xp.cos(2 * psi), xp.sin(2 * psi)
    both = xp.stack([odd * sin - 1j * even * cos, odd * cos + 1j * even * sin], -1)
    both = both * xp.exp(1j * phase)[..., None]
    return xp.stack([both.real, both.imag], axis=-1)


def log_mean_exp(values: Array) -> Array:
    """ln of the mean of e^values over the first axis."""
    xp, peak = namespace(values), values.max(axis=0)
    # Numbers too small for single precision would slow the exponential several times.
    return peak + xp.log(xp.exp(xp.maximum(values - peak, -80)).mean(axis=0))
