"""How a dataset's timing model follows the changes of DM."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from enterprise_franken.models._checks import DAY

#: The values of `Dispersion.model`.
DM_MODELS = ("dmx", "polynomial", "constant")
_MARGIN = 0.01  # days: windows hold times at the observatory, and TOAs are at the barycentre


@dataclass(frozen=True, eq=False)
class Dispersion:
    """One dataset's timing model, as far as DM goes.

    Attributes:
        mask: (n_toa,), the dataset's TOAs in `psr`.
        fitted: The names of its fitted parameters, and `fixed` those of the others.
        windows: enterprise's `dmx`: each window's first and last MJD, where they are known.
    """

    psr: Any
    mask: np.ndarray
    fitted: list[str]
    fixed: list[str]
    windows: Any

    @cached_property
    def dmx(self) -> str:
        """ "fitted" or "fixed", or "" if it has no DM windows, or they hold less than half of its TOAs."""
        fitted, fixed = (
            sum(name.startswith("DMX_") for name in names) for names in (self.fitted, self.fixed)
        )
        if fixed > max(fitted, 1):
            return "fixed"
        has_windows = fitted or (self.windows is not None and len(self.windows))
        return "fitted" if has_windows and self._coverage() >= 0.5 else ""

    @cached_property
    def model(self) -> str:
        """ "dmx", "polynomial" if it has DM1 or fits DM instead, or "constant"."""
        if self.dmx:
            return "dmx"
        is_named = not all(re.fullmatch(r"column_\d+", name) for name in self.fitted)
        fits = {"DM", "DM1"} & {*self.fitted} if is_named else self._has_dm_column()
        return "polynomial" if fits or "DM2" in self.fixed else "constant"

    def _coverage(self) -> float:
        """The share of the TOAs that lie in a window. It is 1 if their ends are not known."""
        windows = list(self.windows.values()) if isinstance(self.windows, Mapping) else []
        if not windows or not all(isinstance(w, Mapping) and {"DMXR1", "DMXR2"} <= w.keys() for w in windows):
            return 1.0
        days = self.psr.toas[self.mask] / DAY
        begun = np.searchsorted(np.sort([w["DMXR1"] for w in windows]), days + _MARGIN)
        ended = np.searchsorted(np.sort([w["DMXR2"] for w in windows]), days - _MARGIN)
        return float(np.mean(begun > ended))

    def _has_dm_column(self) -> bool:
        """Whether a column of the design matrix goes as 1 / ν², for files that do not name them."""
        freqs = self.psr.freqs[self.mask]
        if not (np.isfinite(freqs).all() and freqs.max() > 1.1 * freqs.min()):
            return False
        scaled = self.psr.Mmat[self.mask] * freqs[:, None] ** 2
        return bool(np.any(np.ptp(scaled, axis=0) < 0.01 * np.abs(scaled[0])))
