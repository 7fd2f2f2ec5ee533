"""Warnings about a dataset, which stay with it as well as being shown."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from enterprise_franken._errors import FrankenWarning
from enterprise_franken.readers._dataset import Dataset
from enterprise_franken.readers.noise._attach import attach_noise
from enterprise_franken.readers.noise._files import NoiseTable


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Yield a list that, after the block, has the text of our warnings in it. Others' are passed on."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FrankenWarning)
        yield texts
    for found in caught:
        if issubclass(found.category, FrankenWarning):
            texts.append(str(found.message))
        else:
            warnings.warn_explicit(found.message, found.category, found.filename, found.lineno)


def show_warnings(texts: Iterable[str]) -> None:
    """Warn once of each."""
    for text in dict.fromkeys(texts):
        warnings.warn(text, FrankenWarning, stacklevel=3)


def with_noise(
    datasets: Sequence[Dataset], table: NoiseTable, equad: str | None, label: str
) -> tuple[list[Dataset], list[str]]:
    """Give one input's datasets their noise values, and return the warnings that this added to them."""
    if label:
        datasets = [d.updated(label=label, label_guessed=False) for d in datasets]
    with held_warnings() as texts:
        attached = attach_noise(datasets, table, equad)
    # A saved pulsar that is only being opened stays as it was saved.
    if datasets[0].parent and not table.sheets and equad is None:
        return attached, texts
    return [with_warnings(dataset, texts) for dataset in attached], texts


def with_warnings(dataset: Dataset, texts: Iterable[str]) -> Dataset:
    return dataset.updated(warnings=tuple(dict.fromkeys((*dataset.info.provenance.warnings, *texts))))
