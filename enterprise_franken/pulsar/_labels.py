"""Names for datasets and backends, and the flags that stock model builders read."""

import re
from collections.abc import Container, Sequence
from dataclasses import replace

import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers import Dataset, as_text

#: Stock builders give ECORR to any backend whose label contains one of these.
NANOGRAV_RECORDERS = ("ASP", "GASP", "GUPPI", "PUPPI", "YUPPI", "CHIME", "VEGAS")


def is_nanograv_backend(backend: str) -> bool:
    """Match whole words, as Parkes' CASPSR is not Arecibo's ASP."""
    return not set(re.split(r"[\W_]", backend)).isdisjoint(NANOGRAV_RECORDERS)


def with_labels(datasets: Sequence[Dataset]) -> list[Dataset]:
    """Give each dataset a label of its own: by default its PTA, or else its number."""
    given = {dataset.info.label for dataset in datasets}
    taken: set[str] = set()
    labelled = []
    for number, dataset in enumerate(datasets, start=1):
        label = dataset.info.label
        if label and (not label.isprintable() or label != label.strip()):
            raise FrankenError(f"The dataset label {label!r} must be printable, with no space at its ends.")
        if not label or label in taken:
            guessed = not label or dataset.info.label_guessed
            label = _unused(label or _main_pta(dataset) or f"dataset{number}", taken | given)
            dataset = dataset.updated(label=label, label_guessed=guessed)
        taken.add(label)
        labelled.append(dataset)
    return labelled


def with_distinct_backends(datasets: Sequence[Dataset]) -> list[Dataset]:
    """Append its dataset's label to a backend's, where an earlier dataset has one of that name."""
    own = [np.unique(dataset.backend_flags).tolist() for dataset in datasets]
    everywhere = {backend for backends in own for backend in backends}
    seen: dict[str, object] = {}
    distinct = []
    for dataset, backends in zip(datasets, own, strict=True):
        # The label becomes part of parameter names, which samplers write to whitespace-separated files.
        suffix = re.sub(r"[^\w.+-]", "-", dataset.info.label)
        # Datasets that were combined before share a label only if their user made them.
        family = dataset.parent or dataset
        renamed = {}
        for backend in backends:
            # enterprise takes an unlabelled backend's keys to mean the whole pulsar.
            if seen.setdefault(backend, family) is not family or (not backend and len(datasets) > 1):
                renamed[backend] = _unused(f"{backend}_{suffix}" if backend else suffix, everywhere)
                everywhere.add(renamed[backend])
        if renamed:
            names = np.array([renamed.get(backend, backend) for backend in backends])
            notes = [f"Backend {old!r} is called {new!r}, to keep it apart." for old, new in renamed.items()]
            dataset = dataset.updated(
                backend_flags=names[np.searchsorted(backends, dataset.backend_flags)],
                white={renamed.get(backend, backend): values for backend, values in dataset.white.items()},
                adaptations=(*dataset.info.provenance.adaptations, *notes),
            )
        distinct.append(dataset)
    return distinct


def with_stock_flags(dataset: Dataset) -> Dataset:
    """Supply `pta` and `f` where they are missing. What the data state is never overwritten."""
    flags = dict(dataset.flags)
    if "dataset" in flags:
        flags[_unused("original_dataset", flags)] = flags.pop("dataset")
    flags.setdefault("f", dataset.backend_flags)
    pta = as_text(flags.get("pta", np.full(len(dataset.toas), "")))
    if (pta == "").any():
        # "NANOGrav" is what turns ECORR on.
        backends = np.unique(dataset.backend_flags)
        guess = "NANOGrav" if all(map(is_nanograv_backend, backends)) else dataset.info.label
        flags["pta"] = np.where(pta == "", _main_pta(dataset) or guess, pta)
    unchanged = flags.keys() == dataset.flags.keys() and flags["pta"] is dataset.flags["pta"]
    return dataset if unchanged else replace(dataset, flags=flags)


def _main_pta(dataset: Dataset) -> str:
    pta = as_text(dataset.flags.get("pta", np.array([""])))
    names, counts = np.unique(pta[pta != ""], return_counts=True)
    return str(names[counts.argmax()]) if len(names) else ""


def _unused(name: str, taken: Container[str]) -> str:
    candidate, number = name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name}_{number}"
    return candidate
