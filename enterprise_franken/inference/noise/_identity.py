"""What a pulsar's noise draws are draws of, so that they are never used with other data or another model."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from enterprise_franken.backend.describe import constants_of
from enterprise_franken.backend.evaluate import PulsarLikelihood
from enterprise_franken.backend.plan import listed
from enterprise_franken.inference._density import Density
from enterprise_franken.inference._record import agree, plain, priors_of


@dataclass(frozen=True)
class Identity:
    """A pulsar model's fingerprint. Names, bounds and check values decide; the rest explain a mismatch."""

    name: str
    param_names: list[str]
    priors: list[str]
    bounds: list[list[float | None]]
    check_points: list[list[float]]
    check_values: list[list[float | None]]  # ln likelihood with no common process, and ln prior
    residuals: str  # their SHA-256
    constants: dict[str, Any]
    processes: dict[str, str]
    columns: list[list[float]]  # for each common column F, Fᵀ D⁻¹ F and Fᵀ D⁻¹ r at the first check point

    def difference(self, density: Density, pulsar: PulsarLikelihood) -> str | None:
        """How the pulsar's own model differs from the one that was sampled, if it does."""
        names = [density.names[index] for index in pulsar.indices]
        if names != self.param_names:
            changed = listed(sorted(set(names) ^ set(self.param_names)), 3)
            return f"the noise terms differ ({changed or 'in their order'})"
        now = identify(density, pulsar, np.array(self.check_points).reshape(len(self.check_points), -1))
        same = list(map(agree, zip(*self.check_values, strict=True), zip(*now.check_values, strict=True)))
        if now.bounds != self.bounds or not same[1]:
            return f"the priors differ ({listed(sorted(set(now.priors) - set(self.priors)), 3)})"
        if same[0]:
            return None
        if now.residuals != self.residuals:
            return "the TOAs or residuals differ"
        for what, old, new in (
            ("noise values", self.constants, now.constants),
            ("noise terms", self.processes, now.processes),
        ):
            if keys := [key for key in sorted({*old, *new}) if old.get(key) != new.get(key)]:
                changes = [
                    f"{key} was {old.get(key, 'absent')} and is {new.get(key, 'absent')}" for key in keys
                ]
                return f"the {what} differ ({listed(changes, 2)})"
        return "the likelihood differs, so its TOAs' errors, its timing model or a term's basis do"

    def signature(self, pulsar: PulsarLikelihood) -> np.ndarray:
        """What `columns` would be for the model's common columns."""
        return _columns(pulsar, pulsar.vector(np.array(self.check_points[0])))

    def places_of(self, pulsar: PulsarLikelihood) -> np.ndarray | None:
        """Where each of the model's common columns stands among the stored ones. None if one is missing."""
        old = np.reshape(self.columns, (-1, 2))
        new = self.signature(pulsar)
        scale = np.column_stack([new[:, 0], np.sqrt(new[:, 0]) + abs(new[:, 1])])
        same = (abs(new[:, None] - old) <= 1e-7 * scale[:, None]).all(axis=-1)
        if len(old) == len(new) and same.diagonal().all():  # Blank columns are all alike.
            return np.arange(len(new))
        return np.nonzero(same)[1] if (same.sum(axis=1) == 1).all() else None


def _columns(pulsar: PulsarLikelihood, x: np.ndarray) -> np.ndarray:
    gram, common = np.asarray(pulsar.gram(x).matrix), pulsar.common
    return np.column_stack([gram[common, common], gram[common, -1]])


def _described(labels: Any, size: int) -> str:
    if isinstance(labels, dict) or not np.size(labels):
        return f"{size} columns"
    return f"{size} columns from {np.min(labels):.9g} Hz"


@np.errstate(all="ignore")
def identify(density: Density, pulsar: PulsarLikelihood, points: np.ndarray) -> Identity:
    """Return the pulsar's `Identity`, with check values at `points`, (points, the pulsar's parameters)."""
    own, stock, vectors = pulsar.indices, density.stock_priors, [pulsar.vector(point) for point in points]
    formulas = [each for each in density.other_priors if np.isin(each.indices, own).any()]
    names, signals = [density.names[index] for index in own], density.pta and density.pta[pulsar.name]
    constants = constants_of(density.pta, pulsar.name) if signals else []
    return Identity(
        pulsar.name,
        names,
        priors_of(signals.params if signals else [], names),
        [plain(each[own]) for each in (stock.lower, stock.upper)],
        points.tolist(),
        [plain([pulsar.lnlike(x), stock.terms(x)[own].sum() + sum(f(x) for f in formulas)]) for x in vectors],
        hashlib.sha256(np.asarray(signals._residuals if signals else 0.0).tobytes()).hexdigest(),
        {
            each.name: np.asarray(each.value).tolist()
            for each in constants
            if each.name.startswith(pulsar.name)
        },
        {part.signal_id: _described(part.labels, len(part.columns)) for part in pulsar.reduced.processes},
        _columns(pulsar, vectors[0]).tolist(),
    )
