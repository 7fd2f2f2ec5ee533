"""ECORR: white noise that is the same in all the TOAs of one observation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from enterprise.signals import signal_base, white_signals

from enterprise_franken.models._parameters import selection_of
from enterprise_franken.models._term import Kind

_EPOCH = 1.0  # s: enterprise puts TOAs closer than this in one epoch


def has_epochs(toas: np.ndarray) -> bool:
    """Whether ECORR would join any two of these TOAs."""
    return bool(np.any(np.diff(np.sort(toas)) < _EPOCH))


def kernel_ecorr(log10_ecorr: type, masks: Mapping[str, np.ndarray]) -> Any:
    """enterprise's `EcorrKernelNoise` on disjoint (n_toa,) masks, set up in memory linear in the TOAs."""
    selection = selection_of(masks)
    stock = white_signals.EcorrKernelNoise(log10_ecorr, selection, method="sherman-morrison")

    def initialise(self: Any, psr: Any) -> None:
        # Importing the backend loads JAX, which `franken inspect` does without.
        from enterprise_franken.backend.describe import epochs_of

        signal_base.Signal.__init__(self, psr)
        self.name, toas = f"{psr.name}_{self.signal_id}", psr.toas
        self._params, self._masks = selection(psr)("log10_ecorr", log10_ecorr)
        self._idxs = self._slices = {key: epochs_of(toas, self._masks[key]) for key in sorted(self._masks)}

    return type(stock)(stock.__name__, (stock,), {"__init__": initialise})


#: The ECORR of a group or of one of the PPTA's bands. It is built with the white noise.
ECORR = Kind(
    names={r"basis_ecorr_group_(?P<group>\S+)": {}, r"basis_ecorr_(?:[124]0CM(?:_uwl)?|all_dr2|all_uwl)": {}},
    forms="basis_ecorr_group_GROUP",
    parameters={},
    build=None,
    is_instrumental=True,
)
