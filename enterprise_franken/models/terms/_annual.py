"""A yearly sinusoid of 10 ** log10_Amp s at 1400 MHz, as the line of sight crosses a gradient of DM."""

import math
from typing import Any

from enterprise.signals import deterministic_signals

from enterprise_franken.models._term import Kind, Parameter, Term
from enterprise_franken.models.terms._setting import DM_INDEX, EVENT_AMPLITUDE, Setting, parameters_of


def annual(term: Term, setting: Setting) -> Any:
    """It goes as (1400 MHz / ν) ** idx."""
    from enterprise_extensions.chromatic import chrom_yearly_sinusoid

    setting.check_radio_frequencies(term, "Leave it out in a description file (noise_model=PATH)")
    waveform = chrom_yearly_sinusoid(**parameters_of(term))
    return deterministic_signals.Deterministic(waveform, name=term.name, **setting.dispersed_only(term))


ANNUAL = Kind(
    names={"dm1yr|chrom1yr": {}},
    forms="dm1yr",
    parameters={"log10_Amp": EVENT_AMPLITUDE, "phase": Parameter((0, 2 * math.pi), (-7, 7)), "idx": DM_INDEX},
    build=annual,
)
