"""Pulsars and their model, as plain data."""

import contextlib
import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.constants import day

from enterprise_franken._errors import FrankenError
from enterprise_franken.pulsar import dataset_info, flag_of


def fingerprint(psr: Any) -> str:
    """The SHA-256 of a pulsar's TOAs, residuals, uncertainties and radio frequencies."""
    return hashlib.sha256(
        np.array([psr.toas, psr.residuals, psr.toaerrs, psr.freqs], dtype="<f8").tobytes()
    ).hexdigest()


def describe_pulsars(psrs: Iterable[Any]) -> dict[str, Any]:
    """By name: each one's data, and its datasets' source files, cuts, edits and simulated signals."""
    found = {}
    for psr in psrs:
        days, labels, datasets = psr.toas / day, flag_of(psr, "dataset"), {}
        for label, info in dataset_info(psr).items():
            own = days[labels == label]
            origin = {key: value for key, value in asdict(info.provenance).items() if key != "warnings"}
            changes = {"edits": info.edits, "injections": info.injections}
            datasets[label] = {"toas": own.size, "mjd": [own.min(), own.max()], **origin, **changes}
        found[psr.name] = {"sha256": fingerprint(psr), "toas": days.size, "datasets": datasets}
    return found


def describe_model(pta: Any) -> dict[str, Any]:
    """The entries `pulsars` and `model` of a PTA's record: every signal, prior and fixed value."""
    from enterprise_franken.backend import compiled
    from enterprise_franken.backend.describe import constants_of, pulsar_of

    sizes: dict[str, dict[str, Any]] = {}
    with contextlib.suppress(FrankenError):  # A model that runs in enterprise does not tell them.
        for pulsar in (pta if hasattr(pta, "context") else compiled(pta)).pulsars():
            sizes[pulsar.name] = {
                part.signal_id: _basis(part.labels, len(part.columns)) for part in pulsar.processes
            }
    pta = getattr(pta, "pta", pta)
    models = {
        model.psrname: {
            "signals": [signal.signal_id for signal in model.signals],
            "bases": sizes.get(model.psrname, {}),
            "priors": {
                each.name: " ".join(repr(each).split()).removeprefix(f"{each.name}:") for each in model.params
            },
            "fixed": {
                each.name: np.asarray(each.value).tolist() for each in constants_of(pta, model.psrname)
            },
        }
        for model in pta.pulsarmodels
    }
    made = json.loads(getattr(pta.pulsarmodels[0], "_made_with", "{}"))
    psrs = [psr for psr in map(pulsar_of, pta.pulsarmodels) if psr is not None]
    return {"pulsars": describe_pulsars(psrs), "model": made | {"pulsars": models}}


def _basis(labels: Any, columns: int) -> dict[str, Any]:
    known = not isinstance(labels, dict) and np.size(labels)
    return {"columns": columns} | (
        {"labels": [float(np.min(labels)), float(np.max(labels))]} if known else {}
    )


def changed_pulsars(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """What differs between two results of `describe_model`, a phrase for each pulsar."""
    found = []
    for name in old["model"]["pulsars"].keys() & new["model"]["pulsars"].keys():
        data = [each["pulsars"].get(name, {}).get("sha256") for each in (old, new)]
        before, now = (each["model"]["pulsars"][name] for each in (old, new))
        if data[0] != data[1]:
            found.append(f"the TOAs or residuals of {name} have changed")
        elif keys := [
            (key, before[kind].get(key, "absent"), now[kind].get(key, "absent"))
            for kind in ("fixed", "priors", "bases")
            for key in sorted({*before[kind], *now[kind]})
            if before[kind].get(key) != now[kind].get(key)
        ]:
            found.append("in {}, {} was {} and is {}".format(name, *keys[0]))
    return sorted(found)
