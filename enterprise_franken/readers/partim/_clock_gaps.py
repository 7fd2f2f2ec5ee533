"""TOAs that a clock file does not cover: what to say of them, and leaving them out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers.partim._tim import Tim

_MAX_LISTED = 5


@dataclass(frozen=True, eq=False)
class ClockGap:
    """The TOAs outside the dates of one clock file.

    Attributes:
        span: The first and last MJD of the file.
        rows: The TOAs' indices in the tim file, (k,).
        corrections: What the file gives those TOAs when it is extrapolated, (k,), in s.
        applied: Whether they were given those corrections. tempo2 gives them none.
        placeholder: Whether the file has a last row, far beyond `span`, that is no measurement.
    """

    file: str
    span: tuple[float, float]
    rows: np.ndarray
    corrections: np.ndarray
    applied: bool
    placeholder: bool = False

    def describe(self, tim: Tim) -> str:
        days = sorted(float(tim.toas[row].mjd) for row in self.rows)
        listed = ", ".join(f"{day:.3f}" for day in days[:_MAX_LISTED])
        when = listed if len(days) <= _MAX_LISTED else f"{days[0]:.3f} to {days[-1]:.3f}"
        sites = ", ".join(sorted({tim.toas[row].site for row in self.rows}))
        count = "1 TOA" if len(days) == 1 else f"{len(days)} TOAs"
        first, last = self.span
        return f"{count} ({sites}; MJD {when}) outside the dates of {self.file} (MJD {first:g} to {last:.1f})"

    def doubt(self, tim: Tim) -> str:
        size = " to ".join(dict.fromkeys(f"{1e6 * end(self.corrections):.4g}" for end in (np.min, np.max)))
        done = (
            f"The file was extrapolated, to {size} µs. Beyond a file's last row tempo2 applies no "
            "correction, so residuals and feathers made with it differ by that much"
            if self.applied
            else f"tempo2 applied no correction there, where the file's nearest row has {size} µs"
        )
        if self.placeholder:
            done = (
                f"As in tempo2, the file was interpolated towards its placeholder of a last row, to {size} µs"
            )
        return (
            f"the clock correction is unknown for {self.describe(tim)}. {done}. Leave such TOAs out with "
            'beyond_clock="drop" (--beyond-clock drop), or use a longer clock file if there is one'
        )


def covered(gaps: Sequence[ClockGap], tim: Tim) -> np.ndarray:
    """A mask of the TOAs that are in none of the `gaps`."""
    kept = np.ones(len(tim.toas), dtype=bool)
    for gap in gaps:
        kept[gap.rows] = False
    if not kept.any():
        files = ", ".join(sorted({gap.file for gap in gaps}))
        raise FrankenError(
            f'beyond_clock="drop" leaves nothing of {tim.path}: no TOA lies within the dates of {files}.'
        )
    return kept


def account_for(gaps: Sequence[ClockGap], tim: Tim, *, dropped: bool) -> tuple[list[str], list[str]]:
    """The notes and the doubts that tell of the `gaps`."""
    if dropped:
        return [f"left out {gap.describe(tim)}" for gap in gaps], []
    return [], [gap.doubt(tim) for gap in gaps]
