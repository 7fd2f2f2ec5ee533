"""One term of a noise model, as data. Its name says what kind of term it is."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from enterprise_franken.models._checks import DAY

#: A fixed value, or the ends of a uniform prior.
Prior = float | tuple[float, float]

_POWER_LAW: dict[str, Prior] = {"log10_A": (-20, -11), "gamma": (0, 7)}
_CHROMATIC: dict[str, Prior] = _POWER_LAW | {"log10_A": (-20, -10)}
_ANY_DATE = (-math.inf, math.inf)

#: Each kind's parameters, and their priors unless a release gives others.
PRIORS: dict[str, dict[str, Prior]] = {
    "red": _POWER_LAW,
    "dm": _CHROMATIC,
    "chrom": _CHROMATIC | {"idx": 4.0},
    "wind": {"n_earth": (0, 20)},
    "wind_gp": {"log10_A": (-10, 1), "gamma": (-4, 4)},
    "dip": {"log10_Amp": (-10, -2), "log10_tau": (0, 4), "t0": _ANY_DATE, "idx": 2.0},
    "annual": {"log10_Amp": (-10, -2), "phase": (0, 2 * math.pi), "idx": 2.0},
    "gaussian": {
        "log10_Amp": (-10, -2),
        "log10_sigma": (0, 3),
        "epoch": _ANY_DATE,
        "idx": 2.0,
        "sign_param": 1.0,
    },
    "system": _POWER_LAW,
    "ecorr": {},
}
#: The kinds that cover one dataset. The others belong to the pulsar or the medium, and cover them all.
INSTRUMENTAL = ("system", "ecorr")
FOURIER = ("red", "dm", "chrom", "wind_gp", "system")
#: The parameter that places an event, as an MJD.
DATES = {"dip": "t0", "gaussian": "epoch"}

_BANDS = {"low": (0.0, 960.0), "mid": (960.0, 2048.0), "high": (2048.0, math.inf)}
_NUMBER = r"\d+(?:\.\d+)?"
# Cadences and bands are those of the PPTA, which brought in these names.
_NAMES: list[tuple[str, str, dict[str, Any]]] = [
    ("red_noise", "red", {}),
    ("dm_gp", "dm", {}),
    ("chrom_gp", "chrom", {}),
    ("n_earth", "wind", {}),
    ("gp_sw", "wind_gp", {"cadence": 60.0, "spacing": "log"}),
    (r"(?:dmexp|expd|dip)(?:[_-][\w.-]+)?", "dip", {}),
    ("dm1yr|chrom1yr", "annual", {}),
    (r"(?:dmgauss|chrom_bump)(?:_\w+)?", "gaussian", {}),
    ("hf_noise", "system", {"cadence": 30.0}),
    *((f"band_noise_{name}", "system", {"cadence": 60.0, "band": band}) for name, band in _BANDS.items()),
    (rf"band_noise_(?P<low>{_NUMBER})_(?P<high>{_NUMBER})", "system", {"cadence": 60.0}),
    (r"group_noise_(?P<group>\S+)", "system", {"cadence": 30.0, "spacing": "even"}),
    (r"basis_ecorr_group_(?P<group>\S+)", "ecorr", {}),
    (r"basis_ecorr_(?:[124]0CM(?:_uwl)?|all_dr2|all_uwl)", "ecorr", {}),
]
NAME_FORMS = (
    "red_noise, dm_gp, chrom_gp, n_earth, gp_sw, dmexp_N, dm1yr, dmgauss, hf_noise, band_noise_low (or _mid, "
    "_high, _MHZ_MHZ), group_noise_GROUP and basis_ecorr_group_GROUP"
)


@dataclass(frozen=True)
class Term:
    """What a signal is built from.

    Attributes:
        name: Its parameters are `{pulsar}_{name}_{parameter}`.
        kind: A key of `PRIORS`.
        priors: One for each parameter of its kind.
        values: The best values in the noise files, where the model can use them.
        held: Whether `values` stand in for `priors`, as for a dip known only from a noise file.
        components: The number of Fourier frequencies.
        cadence: In days: the period of the highest frequency, if `components` is None.
        spacing: "harmonic" for k / T, "even" or "log" for that spacing from 1 / T to the highest.
        highest: In Hz: the highest frequency, as the span of its dataset makes it. 0 if unknown.
        band: In MHz: it covers TOAs with band[0] < frequency <= band[1].
        group: A glob: it covers the TOAs whose `flag` matches.
        labels: The datasets that ask for it. An instrumental term covers just these.
        keys: The entries of the noise files that it accounts for, as "dataset:key".
    """

    name: str
    kind: str
    priors: Mapping[str, Prior]
    values: Mapping[str, float] = field(default_factory=dict)
    held: bool = False
    components: int | None = None
    cadence: float | None = None
    spacing: str = "harmonic"
    highest: float = 0.0
    band: tuple[float, float] | None = None
    group: str | None = None
    flag: str = "group"
    labels: tuple[str, ...] = ()
    keys: tuple[str, ...] = ()

    @property
    def has_size(self) -> bool:
        """Whether anyone has stated how many frequencies it has."""
        return self.components is not None or self.cadence is not None

    @property
    def dates(self) -> tuple[float, float]:
        """The first and last MJD at which an event can be."""
        return ends(self.priors[DATES[self.kind]])

    def count(self, span: float) -> int:
        """The stated number of frequencies on a span in s."""
        if self.components is not None:
            return self.components
        return max(int(span // (self.cadence * DAY)), 1) if self.cadence else 0

    def over(self, span: float) -> "Term":
        """With the highest frequency that its stated size gives on a span in s."""
        return replace(self, highest=self.count(span) / span) if self.has_size and span > 0 else self

    def is_same(self, other: "Term") -> bool:
        """Whether two terms model one thing, whatever their releases call it."""
        if self.kind != other.kind:
            return False
        if self.kind in INSTRUMENTAL:
            return self.name == other.name and bool(set(self.labels) & set(other.labels))
        if self.kind in DATES:
            return self.dates[0] <= other.dates[1] and other.dates[0] <= self.dates[1]
        return True


def term_named(name: str, labels: tuple[str, ...] = ()) -> Term | None:
    """The term of that name with its usual settings, or None if the name is of no kind."""
    for pattern, kind, settings in _NAMES:
        if match := re.fullmatch(pattern, name):
            parts: dict[str, Any] = match.groupdict()
            if "low" in parts:
                parts = {"band": (float(parts["low"]), float(parts["high"]))}
            return Term(name, kind, PRIORS[kind], labels=labels, **settings, **parts)
    return None


def usual_term(name: str, labels: tuple[str, ...] = ()) -> Term:
    """As `term_named`, for a name that is known to be of a kind."""
    term = term_named(name, labels)
    assert term is not None
    return term


def ends(prior: Prior) -> tuple[float, float]:
    """The least and the greatest value that a prior allows."""
    return prior if isinstance(prior, tuple) else (prior, prior)
