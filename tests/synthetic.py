"""Small stock enterprise pulsars, and noise values for them."""

import zlib

import numpy as np
from enterprise.pulsar import BasePulsar

DAY = 86400.0
YEAR = 365.25 * DAY


class SyntheticPulsar(BasePulsar):
    """Holds its arrays as enterprise's par/tim pulsars do: unsorted, behind a permutation."""


def sky_position(name):
    """Return (raj, decj) in radians: any place on the sky, but always the same for one name."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    return rng.uniform(0, 2 * np.pi), np.arcsin(rng.uniform(-1, 1))


def make_pulsar(
    name="J0001+0001",
    *,
    seed=0,
    n_epochs=30,
    n_channels=2,
    start=54000.0,
    years=10.0,
    backends=("L_GUPPI", "S_GUPPI"),
    pta="NANOGrav",
    telescope=None,
    toaerr=1e-6,
    radec=None,
    noise=True,
):
    """Return a pulsar of n_epochs * n_channels TOAs of white noise, from MJD `start`.

    The channels of an epoch lie within a second, so ECORR applies. Different seeds give different
    epochs. `pta=None` leaves that flag out. With `noise`, `.noisedict` is `white_noise(psr)`.
    """
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    n = n_epochs * n_channels
    cadence = years * YEAR / n_epochs
    epochs = start * DAY + cadence * (np.arange(n_epochs) + rng.uniform(0, 1, n_epochs))
    system = np.repeat(np.arange(n_epochs) % len(backends), n_channels)
    channel = np.tile(np.arange(n_channels), n_epochs)
    shuffle = rng.permutation(n)

    psr = SyntheticPulsar()
    psr.name = name
    psr._sort = True
    psr._toas = (np.repeat(epochs, n_channels) + 0.01 * channel)[shuffle]
    psr._stoas = psr._toas - 100.0
    psr._ssbfreqs = (800.0 + 600.0 * system + 200.0 * channel / n_channels)[shuffle]
    psr._toaerrs = toaerr * rng.uniform(0.7, 1.4, n)
    psr._residuals = psr._toaerrs * rng.standard_normal(n)
    psr._telescope = np.full(n, telescope or f"dish{seed}")
    psr._flags = {"f": np.array(backends)[system][shuffle]}
    if pta is not None:
        psr._flags["pta"] = np.full(n, pta)

    t = (psr._toas - start * DAY) / YEAR
    psr._designmatrix = np.column_stack([np.ones(n), t, t**2, np.sin(2 * np.pi * t), np.cos(2 * np.pi * t)])
    psr.fitpars = ["Offset", "F0", "F1", "RAJ", "DECJ"]
    psr.setpars = ["DM"]

    psr._raj, psr._decj = radec or sky_position(name)
    psr._pos = psr._get_pos()
    psr._pos_t = np.tile(psr._pos, (n, 1))
    psr._planetssb = rng.normal(0, 500, (n, 9, 6))
    psr._sunssb = rng.normal(0, 2, (n, 6))
    psr._pdist = (1.0, 0.2)
    psr._dm = 10.0
    psr._dmx = None
    psr.sort_data()
    if noise:
        psr.noisedict = white_noise(psr, ecorr=pta == "NANOGrav")
    return psr


def white_noise(psr, *, equad="log10_t2equad", ecorr=True):
    """Return a noise dictionary with different values for each backend."""
    values = {}
    for i, backend in enumerate(np.unique(psr.backend_flags)):
        values[f"{psr.name}_{backend}_efac"] = 1.1 + 0.1 * i
        values[f"{psr.name}_{backend}_{equad}"] = -6.6 - 0.1 * i
        if ecorr:
            values[f"{psr.name}_{backend}_log10_ecorr"] = -6.8 + 0.1 * i
    return values


def make_array(n_pulsars=4, *, seed=0, **options):
    """Return that many pulsars in different places; `options` go to `make_pulsar`."""
    return [make_pulsar(f"J{i:02d}00+0000", seed=seed, **options) for i in range(n_pulsars)]
