"""The pulsar's achromatic red noise."""

from typing import Any

from enterprise.signals import gp_signals

from enterprise_franken.models._spectra import named_spectrum
from enterprise_franken.models._term import Kind, Term
from enterprise_franken.models.terms._setting import POWER_LAW, Setting, free_or_fixed


def red_noise(term: Term, setting: Setting) -> Any:
    """Of no stated size, it lies on the array's frequencies, as in NANOGrav's search."""
    span = setting.span if term.has_size and setting.n_rnfreqs is None else setting.array_span
    count = setting.n_rnfreqs or setting.count(term, span)
    priors = {key: free_or_fixed(term.priors[key]) for key in POWER_LAW}
    spectrum = named_spectrum(setting.red_psd, f"{setting.psr.name}_{term.name}", priors, count, span)
    return gp_signals.FourierBasisGP(spectrum, components=count, Tspan=span, name=term.name)


RED = Kind({"red_noise": {}}, "red_noise", POWER_LAW, red_noise, is_fourier=True)
