"""Put a new version of a release in the place of the old, and say what that changes."""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.pulsar._overlap import repeated_toas
from enterprise_franken.readers import Dataset


class Replacement:
    """Of the releases with these labels. `changes` gains a sentence for each pulsar of either version."""

    def __init__(self, labels: str | Sequence[str]) -> None:
        if not isinstance(labels, str | list | tuple):
            raise FrankenError(f"replace takes the label of a release, or a list of them, not {labels!r}.")
        self.labels, self.changes = [labels] if isinstance(labels, str) else list(labels), list[str]()

    def check_given(self, releases: Collection[str]) -> None:
        if lacking := [label for label in self.labels if label not in releases]:
            raise FrankenError(
                f"To replace {lacking[0]}, give its new version under that label. Those given are: "
                f"{', '.join(releases)}."
            )

    def check_old(self, datasets: Mapping[str, Sequence[Dataset]]) -> None:
        """`datasets` has those of each release that was given."""
        for label in self.labels:
            old = [d for release, own in datasets.items() if release != label for d in own if d.parent]
            if label not in (known := dict.fromkeys(d.info.label for d in old)):
                raise FrankenError(
                    f"There is no {label} to replace. The pulsars that were combined before have: "
                    f"{', '.join(known) or 'nothing, as none are given'}."
                )

    def applied(self, group: list[Dataset], release_of: Mapping[int, str]) -> list[Dataset]:
        """One pulsar's datasets, with each new version where the old one stood."""
        for label in self.labels if group else ():
            name = group[0].parent.name if group[0].parent else group[0].info.name
            new = [d for d in group if release_of[id(d)] == label]
            old = next((d for d in group if d.info.label == label and d not in new), None)
            if old is None:
                self.changes += [f"{name} is new in {label}, with {len(d.toas):,} TOAs." for d in new]
                continue
            if lost := [kind for kind in ("edits", "injections") if getattr(old.info, kind)]:
                warnings.warn(
                    f"{old.info} had {' and '.join(lost)}, which go with it.", FrankenWarning, stacklevel=2
                )
            group = [each for d in group if d not in new for each in (new if d is old else [d])]
            if new:
                self.changes.append(f"{name}, {label}: {', '.join(_changes(old, new[0])) or 'unchanged'}.")
            else:
                self.changes.append(f"{name} is no longer in {label}{'' if group else ', and is dropped'}.")
            if not group:
                break
        return group


def _count(number: int, what: str) -> str:
    return f"{number:,} TOA{'s' * (number != 1)} {what}"


def _changes(old: Dataset, new: Dataset) -> Iterator[str]:
    orders = [np.lexsort((each.freqs, each.toas)) for each in (old, new)]

    def same(field: str) -> bool:
        before, now = (
            np.asarray(getattr(each, field))[order] for each, order in zip((old, new), orders, strict=True)
        )
        return np.array_equal(before, now)

    if same("toas"):
        parts = {"residuals": "residuals", "toaerrs": "uncertainties", "freqs": "radio frequencies"}
        yield from (f"other {name}" for field, name in parts.items() if not same(field))
    else:
        added, removed = (int(np.count_nonzero(~repeated_toas(*pair))) for pair in ((old, new), (new, old)))
        # TOAs that come or go within an observation that stays show in the count alone.
        within = len(new.toas) - len(old.toas) - added + removed
        added, removed = added + max(within, 0), removed - min(within, 0)
        changes = [
            _count(number, what) for number, what in ((added, "added"), (removed, "removed")) if number
        ]
        yield from changes or ["the same observations, timed anew"]
    if parameters := sorted(set(old.fitpars) ^ set(new.fitpars)):
        yield f"another timing model ({', '.join(parameters[:3])}{', ...' * (len(parameters) > 3)})"
    elif same("toas") and not same("Mmat"):
        yield "another design matrix"
    # A backend may have been given its dataset's label, to tell it from another's.
    white = [{b.removesuffix(f"_{each.info.label}"): v for b, v in each.white.items()} for each in (old, new)]
    if white[0] != white[1] or old.info.noise.processes != new.info.noise.processes:
        yield "other noise values"
