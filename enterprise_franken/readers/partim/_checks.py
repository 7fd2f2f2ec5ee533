"""Signs that a par/tim pair was not read as its authors meant it."""

import numpy as np

from enterprise_franken.linalg import project_out
from enterprise_franken.readers.partim import _keywords as keywords
from enterprise_franken.readers.partim._par import Par
from enterprise_franken.readers.partim._tim import TIMING_FLAGS, Tim
from enterprise_franken.readers.partim._timing import Timing

#: The post-fit rms may exceed TRES by this factor, since TRES may come from another noise model.
TRES_FACTOR = 2.0
_MAX_LISTED = 10
_ADVICE = "Before you use this dataset, check UNITS, BINARY and the JUMPs, and that the files are whole"


def check(par: Par, tim: Tim, timing: Timing) -> None:
    """Add to `timing` the evidence that it is right, and any doubt of it."""
    _check_count(par, tim, timing)
    _check_lines(par, tim, timing)
    arrays = timing.arrays
    first, last = par.fit_range()
    fitted = (arrays["stoas"] / 86400 >= first) & (arrays["stoas"] / 86400 <= last)
    if not fitted.all():
        timing.doubts.append(
            f"{np.sum(~fitted)} TOAs lie outside START and FINISH. tempo2 leaves them out of its fit, but "
            "they are kept here, as enterprise keeps them. filter_data removes them"
        )
    residuals, errors, design = (arrays[name][fitted] for name in ("residuals", "toaerrs", "Mmat"))
    if len(residuals) <= design.shape[1] or not np.isfinite(residuals.sum() + design.sum()):
        return
    weights = np.ones_like(errors) if par.word("MODE") == "0" else 1 / errors
    rms = 1e6 * postfit_rms(residuals, weights, design)
    # A par file fitted with a red-noise model has the TRES of its residuals as they stand, which is
    # more than a plain fit leaves.
    unfitted = 1e6 * postfit_rms(residuals, weights, np.ones((len(errors), 1)))
    stated = par.record("TRES")
    found = f"post-fit rms {rms:.4g} µs ({unfitted:.4g} µs before refitting)"
    found += f" against TRES {stated:g} µs" if stated else ""
    timing.notes.append(found)

    period = 1e6 / (par.number("F0") or 1.0)
    typical = 1e6 * np.sqrt(np.sum((errors * weights) ** 2) / np.sum(weights**2))
    # Residuals that wrap fill the whole turn, and no fit takes the steps out.
    wraps = rms > 0.15 * period or 1e6 * np.ptp(residuals[errors <= np.median(errors)]) > 0.8 * period
    as_published = stated is not None and rms < TRES_FACTOR * stated
    if wraps and rms > 3 * typical and not as_published:
        timing.doubts.append(f"PHASE CONNECTION IS LOST: {found}, in a period of {period:.4g} µs. {_ADVICE}")
    elif stated and not as_published:
        # A misreading adds to the residuals. An rms far below TRES shows only that TRES is stale.
        timing.doubts.append(f"THE FILES MAY BE MISREAD: {found}. {_ADVICE}")


def postfit_rms(residuals: np.ndarray, weights: np.ndarray, design: np.ndarray) -> float:
    """The weighted rms of (n,) residuals after a linear fit of the (n, m) design; `weights` are 1/σ."""
    left = project_out(design * weights[:, None], residuals * weights)
    return float(np.sqrt(left @ left / (weights @ weights)))


def _check_lines(par: Par, tim: Tim, timing: Timing) -> None:
    timing.notes += par.notes
    timing.doubts += par.doubts[:_MAX_LISTED]
    if more := len(par.doubts[_MAX_LISTED:]):
        timing.doubts.append(f"{more} more lines of the par file have faults like those")
    names = [*par.values, *(words[0] for words in (*par.rows, *par.selections))]
    if noise := [name for name in names if keywords.OTHER_NOISE.fullmatch(name)]:
        timing.doubts.append(f"the par file's noise terms {keywords.listed(noise)} are in no model here")
    if hidden := sorted({name for toa in tim.toas for name, _ in toa.commented if name in TIMING_FLAGS}):
        timing.doubts.append(
            f"-{', -'.join(hidden)} in a # comment after a TOA was left out. tempo2 itself would apply it"
        )


def _check_count(par: Par, tim: Tim, timing: Timing) -> None:
    timing.notes += [f"{count} {rule}" for rule, count in tim.rules.items() if count]
    stated = par.record("NTOA")
    first, last = par.fit_range()
    confirmed = stated in (len(tim.toas), sum(first <= toa.mjd <= last for toa in tim.toas))
    if stated and not confirmed:
        timing.doubts.append(
            f"the tim file has {len(tim.toas)} TOAs, but NTOA is {stated:.0f}. It was edited after the "
            "last fit, or is truncated"
        )
    if tim.doubtful:
        (timing.notes if confirmed else timing.doubts).append(
            f"{len(tim.doubtful)} TOAs were left out, as tempo2 does, because their line starts with C or I "
            f"(first: {tim.doubtful[0]}). A space before the name keeps a TOA"
        )
    if tim.like_comments:
        path, number = min(tim.like_comments)
        (timing.notes if confirmed or tim.written_by_pint else timing.doubts).append(
            f"{len(tim.like_comments)} TOAs whose name starts with C or I were kept, as PINT keeps them, "
            f"though tempo2 takes them for comments (first: {path.name}, line {number}). A space before the "
            "name keeps a TOA, and 'C ' comments it out"
        )
    if tim.unread:
        timing.doubts.append(
            f"{len(tim.unread)} lines are neither a TOA, a comment nor a command that can be applied, and "
            f"were left out (first: {tim.unread[0]})"
        )
