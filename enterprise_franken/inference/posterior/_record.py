"""What identifies a posterior's model and data, so that its draws are never used with another."""

from dataclasses import dataclass, field, replace
from importlib.metadata import version

import numpy as np

from enterprise_franken.backend import CompiledModel
from enterprise_franken.backend.plan import listed

_SOFTWARE = ("enterprise_franken", "enterprise-pulsar", "enterprise_extensions", "jax")


@dataclass(frozen=True)
class Record:
    """The contents of posterior.json; docs/formats.md describes each field."""

    param_names: list[str]
    common: list[str]
    priors: list[str]
    pulsars: list[str]
    chains: int
    seed: int
    ess: float
    # At these points the model had these (ln likelihood, ln prior). None stands for -inf.
    check_points: list[list[float]]
    check_values: list[list[float | None]]
    model: str = ""
    options: dict[str, str] = field(default_factory=dict)
    software: dict[str, str] = field(default_factory=dict)

    def checked_at(self, model: CompiledModel, draws: np.ndarray) -> "Record":
        """Check at prior points and at `draws`, where a change that matters to the posterior must show."""
        points = np.vstack([model.context.probes[:2], draws])
        return replace(self, check_points=points.tolist(), check_values=[_values(model, x) for x in points])

    def difference(self, model: CompiledModel) -> str | None:
        """How `model` differs from the one that was sampled, if it does."""
        if changed := sorted(set(self.pulsars) ^ set(model.pta.pulsars)):
            return f"the pulsars differ ({listed(changed, 3)})"
        if self.param_names != model.layout.names:
            changed = sorted(set(self.param_names) ^ set(model.layout.names))
            return f"the parameters differ ({listed(changed, 3) or 'in their order'})"
        for point, before in zip(self.check_points, self.check_values, strict=True):
            now = _values(model, np.array(point))
            if not _close(before[1], now[1]):
                changed = sorted(set(_priors(model)) - set(self.priors))
                return "the priors differ" + (f" ({listed(changed, 3)})" if changed else "")
            if not _close(before[0], now[0]):
                return "the likelihood differs, so the data, the noise values or the model's options do"
        return None


def _values(model: CompiledModel, x: np.ndarray) -> list[float | None]:
    return [float(value) if np.isfinite(value) else None for value in (model.lnlikelihood(x), model.prior(x))]


def _close(one: float | None, other: float | None) -> bool:
    return one == other if one is None or other is None else abs(one - other) <= 1e-3 + 1e-10 * abs(one)


def _priors(model: CompiledModel) -> list[str]:
    return [" ".join(repr(param).split()) for param in model.pta.params]


def record_of(model: CompiledModel, chains: int, seed: int, ess: float) -> Record:
    names, signals = model.layout.names, model.pta.pulsarmodels
    owners = np.zeros(len(names))
    for pulsar in signals:
        owners[model.layout.indices([param.name for param in pulsar.params])] += 1
    common = [name for name, count in zip(names, owners, strict=True) if count > 1]
    software = {name: version(name) for name in _SOFTWARE}
    record = Record(
        names, common, _priors(model), model.pta.pulsars, chains, seed, ess, [], [], software=software
    )
    return record.checked_at(model, np.zeros((0, len(names))))
