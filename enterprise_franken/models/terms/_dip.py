"""An exponential dip: -10 ** log10_Amp s at MJD t0 and 1400 MHz, which decays over 10 ** log10_tau days."""

from typing import Any

from enterprise.signals import deterministic_signals

from enterprise_franken.models._term import Kind, Parameter, Term
from enterprise_franken.models.terms._setting import (
    DM_INDEX,
    EVENT_AMPLITUDE,
    EVENT_DATE,
    LOG10_DAYS,
    Setting,
    parameters_of,
)


def dip(term: Term, setting: Setting) -> Any:
    """It goes as (1400 MHz / ν) ** idx."""
    from enterprise_extensions.chromatic import chrom_exp_decay

    waveform = chrom_exp_decay(sign_param=-1.0, **parameters_of(term))
    return deterministic_signals.Deterministic(waveform, name=term.name, **setting.dispersed_only(term))


DIP = Kind(
    names={r"(?:dmexp|expd|dip)(?:[_-][\w.-]+)?": {}},
    forms="dmexp_N",
    parameters={
        "log10_Amp": EVENT_AMPLITUDE,
        "log10_tau": Parameter((0, 4), LOG10_DAYS),
        "t0": EVENT_DATE,
        "idx": DM_INDEX,
    },
    build=dip,
    date="t0",
)
