"""An exponential dip: -10 ** log10_Amp s at MJD t0 and 1400 MHz, which decays over 10 ** log10_tau days."""

from typing import Any

from enterprise.signals import deterministic_signals

from enterprise_franken.models._term import Term
from enterprise_franken.models.terms._setting import Setting, parameters_of


def dip(term: Term, setting: Setting) -> Any:
    """It goes as (1400 MHz / ν) ** idx."""
    from enterprise_extensions.chromatic import chrom_exp_decay

    waveform = chrom_exp_decay(sign_param=-1.0, **parameters_of(term))
    return deterministic_signals.Deterministic(waveform, name=term.name, **setting.dispersed_only(term))
