"""The plan of a whole array: its pulsars, and the processes that are correlated between them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from enterprise_franken.backend.describe import UnsupportedModel
from enterprise_franken.backend.plan._correlations import CorrelatedTerm, Correlations, compile_terms
from enterprise_franken.backend.plan._formula import Context, Formula
from enterprise_franken.backend.plan._pulsar import PulsarPlan, plan_pulsar, typical_amplitudes
from enterprise_franken.backend.plan._reduce import ReducedProcess, ReducedPulsar, same_labels


@dataclass(frozen=True)
class Plan:
    """All that is precomputed for an array's likelihood: each pulsar's matrices, and the correlations."""

    pulsars: list[PulsarPlan]
    correlated: Correlations | None
    formulas: list[Formula]

    def dependence(self, size: int) -> np.ndarray:
        """Whether each parameter enters each pulsar's own likelihood: (size, pulsars)."""
        depends = np.zeros((size, len(self.pulsars)), dtype=bool)
        for index, pulsar in enumerate(self.pulsars):
            depends[pulsar.indices, index] = True
        return depends


def compile_plan(pulsars: Sequence[ReducedPulsar], context: Context) -> Plan:
    """The plan of the likelihood. Its target columns are those of the correlated processes."""
    members: dict[object, dict[int, ReducedProcess]] = {}
    for index, pulsar in enumerate(pulsars):
        for part in pulsar.processes:
            if part.correlation is not None:
                members.setdefault(part.correlation.key, {})[index] = part
    processes = [parts for parts in members.values() if len(parts) > 1]

    # Two processes' modes are one target column if they are the same column in every pulsar.
    slots: dict[tuple[int, ...], int] = {}
    weights: list[float] = []
    places = []
    for parts in processes:
        first = next(iter(parts.values()))
        if not all(same_labels(first.labels, part.labels) for part in parts.values()):
            raise UnsupportedModel(
                f"the correlated signal {first.signal_id} has other frequencies in each pulsar"
            )
        place = []
        for mode, weight in enumerate(typical_amplitudes(first, context)):
            key = tuple(int(parts[a].columns[mode]) if a in parts else -1 for a in range(len(pulsars)))
            place.append(slots.setdefault(key, len(slots)))
            weights += [weight] * (len(slots) - len(weights))
        places.append(place)

    terms: list[CorrelatedTerm] = []
    for parts, place in zip(processes, places, strict=True):
        first = next(iter(parts.values()))
        positions = {a: np.asarray(part.position) for a, part in parts.items()}
        placement = np.eye(len(slots))[:, place]
        assert first.correlation is not None
        orf = first.correlation.orf
        terms += compile_terms(
            first.signal_id, orf, positions, len(pulsars), first.spectrum, placement, context
        )

    targets = np.array(list(slots), dtype=int).reshape(len(slots), len(pulsars)).T
    plans = [plan_pulsar(p, t, np.array(weights), context) for p, t in zip(pulsars, targets, strict=True)]
    return Plan(plans, Correlations(terms) if terms else None, list(context.formulas.values()))
