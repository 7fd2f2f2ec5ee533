"""An array with fewer datasets or dates."""

import copy
import math
import warnings
from collections.abc import Collection, Iterable

import numpy as np
from scipy.constants import day

from enterprise_franken._errors import FrankenWarning
from enterprise_franken.pulsar._meta import MetaFrankenPulsar
from enterprise_franken.pulsar._noisedict import flag_of

# With less, the fit of a pulsar's spin and position leaves nothing of a nanohertz signal.
_FEWEST_DAYS, _SHORTEST_SPAN = 6, 180.0


def cut_pulsars(
    psrs: Iterable[MetaFrankenPulsar],
    labels: Collection[str] = (),
    since: float = -math.inf,
    until: float = math.inf,
) -> list[MetaFrankenPulsar]:
    """Copies with the TOAs of the datasets `labels`, by default all, between two MJDs.

    A pulsar that is left with none is dropped, and so is one that is left with too few, with a warning.
    """
    kept, short = [], []
    for psr in psrs:
        days = psr.toas / day
        in_datasets = np.isin(flag_of(psr, "dataset"), list(labels or psr.datasets))
        keep = in_datasets & (days >= since) & (days <= until)
        if keep.all():
            kept.append(psr)
        elif not keep.any():
            continue
        elif (keep != in_datasets).any() and (
            len(np.unique(days[keep].round())) < _FEWEST_DAYS or np.ptp(days[keep]) < _SHORTEST_SPAN
        ):
            short.append(psr.name)
        else:
            kept.append(copy.copy(psr))
            kept[-1].filter_data(keep)
    if short:
        warnings.warn(
            f"These pulsars are left out, as those dates leave them under {_FEWEST_DAYS} observing days or "
            f"{_SHORTEST_SPAN:.0f} days of span: {', '.join(short)}.",
            FrankenWarning,
            stacklevel=2,
        )
    return kept
