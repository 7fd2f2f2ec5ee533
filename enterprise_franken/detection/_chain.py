"""Posterior samples, from a `Posterior`, an array, a la_forge core or a sampler's folder."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.detection._array import Array
from enterprise_franken.inference import Posterior
from enterprise_franken.inference.ptmcmc import RECORD, RunRecord, read_record

_SAMPLER_COLUMNS = ("lnpost", "lnlike", "chain_accept", "pt_chain_accept")


@dataclass(frozen=True, eq=False)
class ChainSamples:
    """Samples after burn-in, shape (S, parameters), and what to call them in a message.

    `posterior` is set if they are a `Posterior`'s, and `run` if `franken sample` recorded their run.
    """

    source: str
    names: tuple[str, ...]
    samples: Array
    posterior: Posterior | None = None
    run: RunRecord | None = None

    @property
    def _record(self) -> Any:
        return self.posterior._record if self.posterior else self.run

    @property
    def model(self) -> str:
        """The name of the factory that built the sampled model, or "" if that is not recorded."""
        return self._record.model if self._record else ""

    @property
    def options(self) -> dict[str, str]:
        """That factory's keywords, as Python text."""
        return self._record.options if self._record else {}

    def of_model(self, names: Sequence[str]) -> Array:
        """Return the columns in a model's order, and refuse a chain of another model."""
        missing = [name for name in names if name not in self.names]
        extra = [name for name in self.names if name not in names]
        if missing or extra:
            faults = [
                f"{verb} {', '.join(found[:3])}" + (f" and {len(found) - 3} more" if len(found) > 3 else "")
                for verb, found in (("it lacks", missing), ("the model lacks", extra))
                if found
            ]
            raise FrankenError(
                f"{self.source} is not of this model: {'; '.join(faults)}. "
                "Build the model with the pulsars and options that the chain was sampled with."
            )
        return self.samples[:, [self.names.index(name) for name in names]]


def choose_draws(samples: np.ndarray, draws: int | None, seed: int) -> np.ndarray:
    """Return at most `draws` of the rows, at random, without repeats and in their order."""
    if draws is not None and draws < 1:
        raise FrankenError(f"draws must be at least 1, not {draws}.")
    if draws is None or draws >= len(samples):
        return samples
    return samples[np.sort(np.random.default_rng(seed).choice(len(samples), draws, replace=False))]


def _open_core(path: Path) -> Any:
    from la_forge.core import Core

    if not path.exists():
        raise FrankenError(f"The chain {path} does not exist.")
    try:
        return Core(chaindir=str(path)) if path.is_dir() else Core(corepath=str(path))
    except (OSError, ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
        raise FrankenError(
            f"Cannot read a chain from {path}: {' '.join(str(error).split())}. Give the folder that "
            "'franken posterior' or 'franken sample' wrote (finish a killed run with --resume), "
            "or a saved la_forge core."
        ) from error


def _of_posterior(source: str, posterior: Posterior) -> ChainSamples:
    names = tuple(posterior.param_names)
    return ChainSamples(source, names, posterior.samples.reshape(-1, len(names)), posterior)


def read_chain(chain: Any, names: Sequence[str] = ()) -> ChainSamples:
    """Read a `Posterior`, a folder, a saved or open la_forge core, or an array whose columns are `names`.

    A core's burn-in is dropped; for a PTMCMC folder that is the first quarter. The others are taken whole.
    """
    source, run = "The chain", None
    if isinstance(chain, ChainSamples):
        return chain
    if isinstance(chain, Posterior):
        if not chain.converged:
            warnings.warn("The posterior has not converged, so nor has this.", FrankenWarning, stacklevel=3)
        return _of_posterior("The posterior", chain)
    if isinstance(chain, str | os.PathLike):
        source, path = f"The chain {chain}", Path(chain)
        if (path / "posterior.json").is_file():
            return _of_posterior(source, Posterior.load(path))
        chain = _open_core(path)
        run = read_record(path) if (path / RECORD).is_file() else None
    if hasattr(chain, "chain") and hasattr(chain, "burn"):
        names = [str(name) for name in chain.params if name not in _SAMPLER_COLUMNS]
        table = np.atleast_2d(chain.chain)[int(chain.burn) :]
    else:
        try:
            table = np.asarray(chain, dtype=float)
        except (TypeError, ValueError) as error:
            raise FrankenError(
                "params must be a dict, a chain array, a la_forge core or a folder, "
                f"not {type(chain).__name__}. For a fit, pass its .params."
            ) from error
    if table.ndim != 2 or table.shape[1] - len(names) not in (0, len(_SAMPLER_COLUMNS)) or not len(table):
        raise FrankenError(
            f"{source} has shape {table.shape}, but needs at least one row of {len(names)} parameters, "
            "with or without PTMCMCSampler's four last columns."
        )
    samples = table[:, : len(names)]
    if not np.isfinite(samples).all():
        column = names[np.flatnonzero(~np.isfinite(samples).all(axis=0))[0]]
        raise FrankenError(f"{source} holds a NaN or an infinity in {column}. Remove those rows.")
    return ChainSamples(source, tuple(names), samples, run=run)
