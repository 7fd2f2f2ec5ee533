"""An achromatic power law in some of one dataset's TOAs: band, group and high-frequency noise."""

from typing import Any

import numpy as np
from enterprise.signals import gp_bases, gp_signals

from enterprise_franken.models._parameters import selection_of
from enterprise_franken.models._term import Term
from enterprise_franken.models.terms._setting import Setting, frequency_grid, power_law, selected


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
