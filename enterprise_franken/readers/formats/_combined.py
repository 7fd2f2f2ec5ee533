"""A combined pulsar, from a file or from memory, back into its datasets."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers._dataset import Dataset, DatasetInfo, Parent, combined_distance
from enterprise_franken.readers._packed import nonzero_counts
from enterprise_franken.readers.noise._white import take_white, to_t2


def column_name(label: str, parameter: str) -> str:
    """Name a design-matrix column in a pulsar of several datasets."""
    return f"{label}:{parameter}"


def take_apart(
    whole: Dataset, infos: Sequence[DatasetInfo], column_labels: Sequence[str], warnings: Sequence[str]
) -> list[Dataset]:
    """Split `whole`, which has a "dataset" flag, into the datasets that `infos` describe."""
    name, origin = whole.info.name, whole.info
    labels = np.asarray(whole.flags["dataset"])
    owners = np.array(column_labels, dtype=str)
    if len(infos) == 1:
        owners = np.full(len(whole.fitpars), infos[0].label)
    if len(owners) != len(whole.fitpars) or set(np.unique(labels)) != {info.label for info in infos}:
        raise FrankenError(f"{origin}: its TOAs or design-matrix columns no longer match its datasets.")

    if origin.pdist != combined_distance(infos):
        # Scripts for enterprise's own pulsars assign to `_pdist`.
        infos = [replace(info, pdist=origin.pdist, pdist_chosen=True) for info in infos]

    own = {
        key[len(name) + 1 :]: value for key, value in whole.raw_noise.items() if key.startswith(f"{name}_")
    }
    white, rest = take_white(own, set(np.unique(whole.backend_flags).tolist()), origin)
    white = to_t2(white, None, origin)
    other = {
        key: v for key, v in whole.raw_noise.items() if key.removeprefix(f"{name}_") not in own.keys() - rest
    }
    parent = Parent(name, origin.pos, origin.raj, origin.decj, len(infos), other, tuple(warnings))

    whole = replace(
        whole, flags={flag: v for flag, v in whole.flags.items() if flag != "dataset"}, raw_noise={}
    )
    parameters = [
        column.removeprefix(column_name(owner, ""))
        for owner, column in zip(owners, whole.fitpars, strict=True)
    ]
    datasets = []
    for info in infos:
        columns = (owners == info.label) | (owners == list(map(info.owner_of, parameters)))
        part = whole.select(labels == info.label, columns)
        if len(infos) > 1:
            part = replace(part, fitpars=tuple(compress(parameters, columns)))
        backends = set(np.unique(part.backend_flags).tolist())
        values = {backend: white[backend] for backend in white if backend in backends}
        datasets.append(part.updated(info=info, white=values, parent=parent))
    if len(infos) > 1 and sum(map(_entries, datasets)) != _entries(whole):
        raise FrankenError(f"{origin}: its design matrix was edited, and no longer matches its datasets.")
    return datasets


def _entries(dataset: Dataset) -> int:
    return int(nonzero_counts(dataset.Mmat).sum())
