"""The noise of all the pulsars, and the record of its folder."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken._output import atomic_path
from enterprise_franken.backend.plan import listed
from enterprise_franken.inference import store
from enterprise_franken.inference._posterior import Posterior
from enterprise_franken.inference._record import Record, software
from enterprise_franken.inference.noise._draws import StoredNoise
from enterprise_franken.readers import FITTED_FILE, FITTED_KEY, JsonFormat, check_types

RECORD = "noise_run.json"
_FORMAT = JsonFormat("noise", 1, "is not the record of a noise folder")


def as_posterior(stored: StoredNoise) -> tuple[Record, store.Draws]:
    about, state = stored.identity, stored.state
    checks, chains = (about.check_points, about.check_values), len(state.x)
    record = Record(
        about.param_names, [], about.priors, [about.name], chains, stored.seed, stored.ess, *checks
    )
    rows = np.delete(state.rows, -2, axis=-1)
    known = np.size(stored.ln_priors) == rows[..., 0].size
    densities = (
        np.dstack([rows[..., -1] + np.reshape(stored.ln_priors, rows.shape[:2]), rows[..., -1]])
        if known
        else ()
    )
    draws = store.Draws(
        rows, state.warm, stored.finished, largest_rhat=stored.largest_rhat, ln_densities=densities
    )
    return replace(record, model="noise", software=software()), draws


def posterior_of(stored: StoredNoise) -> Posterior:
    return Posterior(*as_posterior(stored))


class Noise(Mapping[str, Posterior]):
    """What `sample_noise` returns: each pulsar's name, and the `Posterior` of its noise.

    Attributes:
        Tspan: The span in s whose inverse is the lowest common frequency. Give it to `curn` or `hd` when
            you leave pulsars out or add some, since red noise lies on the same frequencies.
    """

    def __init__(
        self, stored: Mapping[str, StoredNoise], header: Mapping[str, Any], source: str = "The noise"
    ) -> None:
        self._stored, self._header, self._source = dict(stored), dict(header), source
        self._posterior = cache(lambda name: posterior_of(self._stored[name]))
        self.Tspan: float = header["Tspan"]

    def __getitem__(self, name: str) -> Posterior:
        return self._posterior(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)

    def __reduce__(self) -> tuple[Any, ...]:
        return Noise, (self._stored, self._header, self._source)

    @property
    def converged(self) -> bool:
        """Whether every pulsar's posterior has converged."""
        return all(stored.finished for stored in self._stored.values())

    def noisedict(self) -> dict[str, float]:
        """Each parameter's median and each fixed value, by enterprise's names, for `set_default_params`."""
        values: dict[str, Any] = {}
        for stored in self._stored.values():
            draws = stored.values if stored.state.rows.size else stored.state.x[None, :, :-1]
            medians = np.median(np.concatenate(draws), axis=0).tolist()
            values |= stored.identity.constants | dict(zip(stored.identity.param_names, medians, strict=True))
        return values

    def _write_values(self, folder: Path) -> None:
        """Write noise.json: `noisedict`, the processes' numbers of frequencies, and the fitted EFACs."""
        values: dict[str, Any] = {FITTED_KEY: 1, **self.noisedict()}
        for name, stored in self._stored.items():
            for term, text in stored.identity.processes.items():
                if term in ("dm_gp", "chrom_gp") or term.startswith(("band_noise_", "group_noise_", "gp_sw")):
                    values[f"{name}_{term}_components"] = int(text.split()[0]) // 2
            values |= {
                f"franken_fitted:{key}": 1 for key in stored.identity.param_names if key.endswith("efac")
            }
        with atomic_path(folder / FITTED_FILE, force=True) as part:
            part.write_text(json.dumps(values, indent=1) + "\n", encoding="utf-8")

    def __repr__(self) -> str:
        late = [name for name, stored in self._stored.items() if not stored.finished]
        return f"The noise of {len(self)} pulsars. " + (
            f"Not converged: {listed(late)}." if late else "All have converged."
        )

    @staticmethod
    def of(given: "Noise | str | os.PathLike[str] | None") -> "Noise | None":
        """From the `noise=` of a function: a result of `sample_noise`, or its folder."""
        if given is None or isinstance(given, Noise):
            return given
        if not isinstance(given, str | os.PathLike):
            raise FrankenError(
                f"noise takes what sample_noise returns, or its folder, not a {type(given).__name__}."
            )
        header = read_header(Path(given))
        stored = map(StoredNoise.read, sorted(Path(given).glob(f"*/{store.CHECKPOINT}")))
        return Noise({each.identity.name: each for each in stored}, header, f"The noise in {given}")


def read_header(folder: Path) -> dict[str, Any]:
    """The `seed`, the `Tspan`, and the model's `options` as Python text."""
    path = folder / RECORD
    if not path.is_file():
        raise FrankenError(f"{folder} holds no {RECORD}. Give a folder that 'franken noise' wrote.")
    with _FORMAT.reading(path) as content:
        check_types(content, types := {"seed": int, "Tspan": float, "options": dict})
        if not 0 < content["Tspan"] < np.inf:
            raise ValueError(f"its Tspan is {content['Tspan']}")
        return {name: kind(content[name]) for name, kind in types.items()}


def write_header(folder: Path, header: Mapping[str, Any]) -> None:
    _FORMAT.write(folder / RECORD, header)
