"""The pulsar's achromatic red noise."""

from typing import Any

from enterprise.signals import gp_signals

from enterprise_franken.models._term import Kind, Term
from enterprise_franken.models.terms._setting import POWER_LAW, Setting, power_law


def red_noise(term: Term, setting: Setting) -> Any:
    """Of no stated size, it lies on the array's frequencies, as in NANOGrav's search."""
    span = setting.span if term.has_size and setting.n_rnfreqs is None else setting.array_span
    count = setting.n_rnfreqs or setting.count(term, span)
    return gp_signals.FourierBasisGP(power_law(term), components=count, Tspan=span, name=term.name)


RED = Kind({"red_noise": {}}, "red_noise", POWER_LAW, red_noise, is_fourier=True)
