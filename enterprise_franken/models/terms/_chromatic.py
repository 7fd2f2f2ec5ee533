"""DM and scattering noise: a power law whose delay goes as (1400 MHz / ν) ** idx."""

from typing import Any

from enterprise.signals import gp_bases, gp_signals

from enterprise_franken.models._term import Term
from enterprise_franken.models.terms._setting import Setting, free_or_fixed, power_law


def chromatic_noise(term: Term, setting: Setting) -> Any:
    """On the harmonics of the pulsar's span."""
    setting.check_radio_frequencies(term, f"Pass {'dm' if term.kind == 'dm' else 'chromatic'}_noise=False")
    grid = {"nmodes": setting.count(term, setting.span), "Tspan": setting.span}
    if term.kind == "dm":
        basis = gp_bases.createfourierdesignmatrix_dm(**grid)
    else:
        index = term.priors["idx"]
        index = free_or_fixed(index) if isinstance(index, tuple) else index
        basis = gp_bases.createfourierdesignmatrix_chromatic(**grid, idx=index)
    return gp_signals.BasisGP(power_law(term), basis, name=term.name, **setting.dispersed_only(term))
