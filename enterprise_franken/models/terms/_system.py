"""An achromatic power law in some of one dataset's TOAs: band, group and high-frequency noise."""

import math
from typing import Any

import numpy as np
from enterprise.signals import gp_bases, gp_signals

from enterprise_franken.models._parameters import selection_of
from enterprise_franken.models._term import Kind, Term
from enterprise_franken.models.terms._setting import (
    POWER_LAW,
    SPACINGS,
    Setting,
    frequency_grid,
    power_law,
    selected,
)


def system_noise(term: Term, setting: Setting) -> Any:
    """Its frequencies start from one over the span of the TOAs that it covers.

    As in the PPTA's analysis, a group's cadence is counted over that span, and a band's over its dataset's.
    """
    toas, mask = setting.psr.toas, selected(term, setting.psr, setting.origins)
    span = float(np.ptp(toas[mask]))
    dataset = np.any([origin.mask for origin in setting.origins if origin.label in term.labels], axis=0)
    count = setting.checked(term.count(span if term.group else float(np.ptp(toas[dataset]))), term)
    basis = gp_bases.createfourierdesignmatrix_red(**frequency_grid(term, count, span))
    return gp_signals.BasisGP(power_law(term), basis, selection=selection_of({"": mask}), name=term.name)


# Cadences and bands are those of the PPTA, which brought in these names.
SYSTEM = Kind(
    names={
        "hf_noise": {"cadence": 30.0},
        "band_noise_low": {"cadence": 60.0, "band": (0.0, 960.0)},
        "band_noise_mid": {"cadence": 60.0, "band": (960.0, 2048.0)},
        "band_noise_high": {"cadence": 60.0, "band": (2048.0, math.inf)},
        r"band_noise_(?P<low>\d+(?:\.\d+)?)_(?P<high>\d+(?:\.\d+)?)": {"cadence": 60.0},
        r"group_noise_(?P<group>\S+)": {"cadence": 30.0, "spacing": "even"},
    },
    forms="hf_noise, band_noise_low (or _mid, _high, _MHZ_MHZ), group_noise_GROUP",
    parameters=POWER_LAW,
    build=system_noise,
    choices=SPACINGS,
    is_fourier=True,
    is_instrumental=True,
)
