"""Small par/tim pairs whose residuals are known without a timing package.

The TOAs are at the barycentre and the pulsar is isolated, so a pulse arrives when F0 (t - PEPOCH) is whole.
"""

import warnings
from decimal import Decimal

import numpy as np

from enterprise_franken.readers.partim import read_partim

F0 = Decimal("205.53069608827")
PEPOCH = Decimal(55000)
N_TOAS = 24
#: TCB runs faster than TDB by this factor (IAU 2006 resolution B3), from MJD 43144.0003725.
TCB_RATE = 1 / (1 - Decimal("1.550519768e-8"))
TCB_ORIGIN = Decimal("43144.0003725")
#: The residual that each TOA is given, in s.
NOISE = 1e-6 * np.random.default_rng(1).standard_normal(N_TOAS)


def par_text(*extra, name="J0030+0451", ra="00:30:27.43", units="UNITS TDB", tcb=False):
    spin = F0 / TCB_RATE if tcb else F0
    epoch = TCB_ORIGIN + (PEPOCH - TCB_ORIGIN) * TCB_RATE if tcb else PEPOCH
    lines = [f"PSRJ {name}", f"RAJ {ra}", "DECJ +04:51:39.7", f"F0 {spin} 1", f"PEPOCH {epoch}", "DM 0"]
    return "\n".join([*lines, "EPHEM DE440", "CLK TT(TAI)", units, *extra]) + "\n"


def toa_line(index, flags="-f A", *, late=0.0, error="1.0", site="@", name=None, start=54000):
    """TOA number `index`, written `late` seconds after its true time."""
    day = Decimal(start + 83 * index) + Decimal(index * index) / 577
    pulse = ((day - PEPOCH) * 86400 * F0).to_integral_value()
    mjd = PEPOCH + (pulse / F0 + Decimal(NOISE[index]) + Decimal(late)) / 86400
    return f"{name or f'obs{index}.ar'} {1400 + index}.0 {mjd:.17f} {error} {site} {flags}".rstrip()


def toa_lines(first=0, stop=N_TOAS, *args, **kwargs):
    return [toa_line(index, *args, **kwargs) for index in range(first, stop)]


def tim_text(lines=None):
    return "\n".join(["FORMAT 1", *(toa_lines() if lines is None else lines)]) + "\n"


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def write_pair(folder, par=None, lines=None, stem="J0030+0451"):
    return write(folder / f"{stem}.par", par or par_text()), write(folder / f"{stem}.tim", tim_text(lines))


def load(par, tim, **options):
    """Return the dataset and the text of the warnings that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dataset = read_partim(par, tim, **{"timing_package": "pint"} | options)
    return dataset, "\n".join(str(warning.message) for warning in caught)


def assert_true_residuals(dataset):
    np.testing.assert_allclose(
        dataset.residuals - dataset.residuals.mean(), NOISE - NOISE.mean(), rtol=0, atol=1e-9
    )


def notes(dataset):
    return "\n".join(dataset.info.provenance.adaptations)


def write_clocks(folder, parkes=0.0, last=70000):
    """Write the clock files that TOAs from Parkes need; its clock is off by `parkes` seconds."""
    write(
        folder / "pks2gps.clk",
        f"# UTC(PKS) UTC(GPS)\n50000.0 {parkes}\n{last - 1}.0 {parkes}\n{last}.0 {parkes}\n",
    )
    write(folder / "gps2utc.clk", "# UTC(GPS) UTC\n50000.0 0.0\n70000.0 0.0\n")
    return folder
