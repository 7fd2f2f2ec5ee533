"""FrankenPulsar, which replaces enterprise's Pulsar, and the way back to single datasets."""

import copy
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.pulsar._labels import with_labels
from enterprise_franken.pulsar._meta import MetaFrankenPulsar
from enterprise_franken.pulsar._stitch import assemble, check_rules, stitch
from enterprise_franken.pulsar.sharing import apply_solution, linker_for
from enterprise_franken.readers import (
    Dataset,
    DatasetInfo,
    Source,
    is_other_name,
    nonzero_counts,
    pair_up,
    read_source,
)
from enterprise_franken.readers.shared_timing import Link, Linked, Solution


def FrankenPulsar(
    *sources: Any,
    name: str | None = None,
    position: str = "consensus",
    overlap: str = "error",
    timing: str = "separate",
    reference: str | None = None,
    **pulsar_kwargs: Any,
) -> MetaFrankenPulsar:
    """Make one enterprise pulsar of one or more datasets, by default each with its own timing model.

    With one dataset it is a drop-in for enterprise's `Pulsar`. The inputs are never modified.

    Args:
        *sources: The datasets: anything that `Pulsar` takes, pulsar objects, feather, HDF5 or pickle
            files, `(par, tim)` pairs, or `Source`s of those. A dictionary gives them labels; otherwise
            each is labelled by its `pta` flag. A FrankenPulsar brings all its datasets and their labels.
        name: The pulsar's name, which noise keys follow. By default the first dataset's.
        position: `"consensus"` for the normalised mean of the datasets' true J2000 positions, or
            `"truncate"` for the decimals on which their `pos` agree, as in the FrankenStat paper. A
            single dataset keeps its own, unless enterprise has precessed it to B1950: `"consensus"`
            corrects that with a warning, and `"j2000"` without one.
        overlap: What to do with observations that are in two datasets: `"error"`, `"drop"` them from
            the later dataset, or `"keep"` all.
        timing: `"separate"`, or `"shared"` to give the par/tim datasets one astrometry, spin and orbit,
            as far as they agree.
        reference: The label of the dataset whose astrometry and spin are shared. By default the longest.
        **pulsar_kwargs: Arguments of `Pulsar`, such as `ephem` and `clk`, for every source that does
            not give its own.

    Returns:
        The combined pulsar.

    Raises:
        FrankenError: If an input cannot be read, or the datasets are of different pulsars or share
            observations.
    """
    check_rules(position, overlap)
    linker = linker_for(timing, reference, pulsar_kwargs)
    if filepath := pulsar_kwargs.pop("filepath", None):
        sources = (*sources, filepath)
    datasets: list[Dataset] = []
    for label, source in _labelled(sources):
        datasets += read_source(Source(source), label=label, **pulsar_kwargs)
    if not datasets:
        raise FrankenError("FrankenPulsar needs a dataset: a file, a (par, tim) pair or a pulsar object.")
    if linker:
        linker.check_reference(with_labels(datasets))
    sort = pulsar_kwargs.get("sort", True)
    return stitch(datasets, name=name, position=position, overlap=overlap, sort=sort, linker=linker)


def with_shared_timing(
    psr: MetaFrankenPulsar, links: Sequence[dict[str, Link]], period: float
) -> MetaFrankenPulsar:
    """The pulsar again, with each dataset's `links` to the first one's timing model. `period` is in s."""
    members = list(map(Linked, psr._take_apart(), links))
    return stitch(apply_solution(Solution(members, period, psr.datasets[0]), psr.name))


def load_pulsar(path: str | os.PathLike[str]) -> MetaFrankenPulsar:
    """Read one saved pulsar."""
    return FrankenPulsar(path)


def split_datasets(psr: MetaFrankenPulsar) -> dict[str, MetaFrankenPulsar]:
    """Return each dataset as a pulsar with the whole's name, position and backend labels."""
    parts = {
        dataset.info.label: assemble([dataset], psr.name, (psr.pos.copy(), psr.phi, psr._decj))
        for dataset in psr._take_apart()
    }
    for part in parts.values():
        part._is_part = psr._is_part or len(parts) > 1
    return parts


def as_franken(psr: Any) -> MetaFrankenPulsar:
    """Return one of our pulsars as it is, and any other as ours, with its TOAs in the same order."""
    if isinstance(psr, MetaFrankenPulsar):
        return psr
    return FrankenPulsar(psr, sort=bool((np.diff(psr.toas) >= 0).all()))


def detached(psr: MetaFrankenPulsar) -> MetaFrankenPulsar:
    """Return a copy whose arrays a script may change in place. Packed ones are never written to."""
    new = copy.copy(psr)
    holders: list[Any] = [vars(new), new._packed("_flags")]
    for held in holders:
        held.update({key: value.copy() for key, value in held.items() if isinstance(value, np.ndarray)})
    return new


def rebuilt(psr: MetaFrankenPulsar, datasets: Sequence[Dataset]) -> MetaFrankenPulsar:
    """Return a pulsar with the name, position and warnings of `psr`, from its datasets after a change."""
    new = assemble(datasets, psr.name, (psr.pos.copy(), psr.phi, psr._decj), sort=psr._sort)
    new._warnings = psr._warnings
    return new


def is_called(psr: MetaFrankenPulsar, name: str) -> bool:
    """Whether `name` is the pulsar's own, that in one of its releases, or its other B or J name."""
    return any(
        name in (psr.name, info.name) or is_other_name(name, info.name, info.position)
        for info in psr._infos.values()
    )


def dataset_info(psr: Any) -> dict[str, DatasetInfo]:
    """Return each dataset's own name, noise model and provenance, by label; nothing for a stock pulsar."""
    return dict(psr._infos) if isinstance(psr, MetaFrankenPulsar) else {}


def empty_columns(psr: Any) -> list[int]:
    """Return the numbers of the design matrix's all-zero columns, without the copy that `Mmat` makes."""
    if isinstance(psr, MetaFrankenPulsar):
        design = psr._packed("_design")
    else:
        design = psr._designmatrix if hasattr(psr, "_designmatrix") else psr.Mmat
    return np.flatnonzero(nonzero_counts(design) == 0).tolist()


def _labelled(sources: tuple[Any, ...]) -> list[tuple[str, Any]]:
    labelled: list[tuple[str, Any]] = []
    for source in pair_up(sources):
        if isinstance(source, Mapping):
            for label in source:
                if not isinstance(label, str) or not label:
                    raise FrankenError(f"A dataset's label must be some text, not {label!r}.")
            labelled += source.items()
        elif isinstance(source, list):
            labelled += _labelled(tuple(source))
        else:
            labelled.append(("", source))
    return labelled
