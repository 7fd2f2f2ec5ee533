"""A Gaussian event of 10 ** log10_Amp s at 1400 MHz, centred on MJD epoch and 10 ** log10_sigma days wide."""

import math
from typing import Any

import numpy as np
from enterprise.signals import deterministic_signals, parameter

from enterprise_franken.models._checks import DAY
from enterprise_franken.models._term import Kind, Parameter, Term
from enterprise_franken.models.terms._setting import (
    DM_INDEX,
    EVENT_AMPLITUDE,
    EVENT_DATE,
    LOG10_DAYS,
    Setting,
    parameters_of,
)


def gaussian(term: Term, setting: Setting) -> Any:
    """It goes as (1400 MHz / ν) ** idx."""
    setting.check_radio_frequencies(term, "Leave it out in a description file (noise_model=PATH)")
    keywords, widths = parameters_of(term), term.priors["log10_sigma"]
    if term.width == "uniform" and isinstance(widths, tuple):
        longest = min(widths[1], math.log10(setting.span / DAY))
        keywords["log10_sigma"] = parameter.LinearExp(
            widths[0], longest if longest > widths[0] else widths[1]
        )
    waveform = parameter.Function(_delay, **keywords)
    return deterministic_signals.Deterministic(waveform, name=term.name, **setting.dispersed_only(term))


def _delay(
    toas: np.ndarray,
    freqs: np.ndarray,
    log10_Amp: Any,
    log10_sigma: Any,
    epoch: Any,
    idx: Any,
    sign_param: Any,
) -> Any:
    widths = (toas / DAY - epoch) / 10.0**log10_sigma
    return np.sign(sign_param) * 10.0**log10_Amp * np.exp(-0.5 * widths**2) * (1400 / freqs) ** idx


GAUSSIAN = Kind(
    names={r"(?:dmgauss|chrom_bump)(?:_\w+)?": {}},
    forms="dmgauss",
    parameters={
        "log10_Amp": EVENT_AMPLITUDE,
        "log10_sigma": Parameter((0, 3), LOG10_DAYS),
        "epoch": EVENT_DATE,
        "idx": DM_INDEX,
        "sign_param": Parameter(1.0, (-1, 1)),
    },
    build=gaussian,
    choices={"width": ("log-uniform", "uniform")},
    date="epoch",
)
