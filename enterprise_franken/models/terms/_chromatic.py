"""DM and scattering noise: a power law whose delay goes as (1400 MHz / ν) ** idx."""

from typing import Any

from enterprise.signals import gp_bases, gp_signals

from enterprise_franken.models._term import Kind, Term
from enterprise_franken.models.terms._setting import DM_INDEX, POWER_LAW, Setting, free_or_fixed, power_law


def chromatic_noise(term: Term, setting: Setting) -> Any:
    """On the harmonics of the pulsar's span."""
    setting.check_radio_frequencies(term, f"Pass {'dm' if term.kind is DM else 'chromatic'}_noise=False")
    grid = {"nmodes": setting.count(term, setting.span), "Tspan": setting.span}
    if term.kind is DM:
        basis = gp_bases.createfourierdesignmatrix_dm(**grid)
    else:
        index = term.priors["idx"]
        index = free_or_fixed(index) if isinstance(index, tuple) else index
        basis = gp_bases.createfourierdesignmatrix_chromatic(**grid, idx=index)
    return gp_signals.BasisGP(power_law(term), basis, name=term.name, **setting.dispersed_only(term))


_SPECTRUM = POWER_LAW | {"log10_A": POWER_LAW["log10_A"]._replace(prior=(-20, -10))}
DM = Kind({"dm_gp": {}}, "dm_gp", _SPECTRUM, chromatic_noise, is_fourier=True)
CHROMATIC = Kind(
    {"chrom_gp": {}},
    "chrom_gp",
    _SPECTRUM | {"idx": DM_INDEX._replace(prior=4.0)},
    chromatic_noise,
    is_fourier=True,
)
