"""Giving a dataset its noise values, from the par file, the data file and the user's own files."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.readers._dataset import Dataset, DatasetInfo
from enterprise_franken.readers.noise._files import FITTED, NoiseTable, read_noise
from enterprise_franken.readers.noise._given import (
    Values,
    given_values,
    sorted_out,
    warn_of_misspelt_backends,
)
from enterprise_franken.readers.noise._keys import release_noise
from enterprise_franken.readers.noise._mislabelled import NOTE, is_mislabelled
from enterprise_franken.readers.noise._par import par_noise
from enterprise_franken.readers.noise._white import (
    BARE,
    EQUADS,
    T2,
    White,
    ambiguous_equad,
    overlay,
    to_t2,
    white_key,
)


def attach_noise(
    datasets: Sequence[Dataset], table: NoiseTable, equad: str | None = None, *, label: str = ""
) -> list[Dataset]:
    """Return the datasets of one input with their noise values read, and a lone one with its label.

    Values in `table` take precedence over those in the data file, and those over the par file's.
    """
    if equad not in (None, "t2", "tn"):
        raise FrankenError(f'equad must be "t2" (tempo2, PINT) or "tn" (TempoNest), not {equad!r}.')
    any_bare = any(BARE in values for dataset in datasets for values in dataset.white.values())
    known = {str(b) for d in datasets if d.parent and table.sheets for b in np.unique(d.backend_flags)}
    attached = []
    for dataset in datasets:
        if label and (dataset.parent is None or dataset.parent.size == 1):
            dataset = dataset.updated(label=label)
        if dataset.parent:
            changed = _amend(dataset, table, equad, known, settles=any_bare)
        else:
            changed = _attach(dataset, table, equad)
        attached.append(_with_note_of_fit(dataset, changed, table))
    return attached


def fitted_backends(info: DatasetInfo) -> list[str]:
    """Those whose white noise `franken noise` has fitted."""
    notes = (note for note in info.provenance.adaptations if note.startswith(FITTED))
    return [backend for note in notes for backend in json.loads(note.removeprefix(FITTED))]


def _with_note_of_fit(before: Dataset, dataset: Dataset, table: NoiseTable) -> Dataset:
    """Keep account of the backends whose white noise is not their release's."""
    notes = dataset.info.provenance.adaptations
    name = dataset.parent.name if dataset.parent else dataset.info.name
    earlier = fitted_backends(dataset.info)
    fitted = [
        backend
        for backend, values in dataset.white.items()
        if table.was_fitted(white_key(name, backend, "efac"))
        or (backend in earlier and before.white.get(backend) == values)
    ]
    if not (fitted or earlier):
        return dataset
    others = [note for note in notes if not note.startswith(FITTED)]
    return dataset.updated(adaptations=(*others, *[f"{FITTED} {json.dumps(fitted)}"] * bool(fitted)))


def _attach(dataset: Dataset, table: NoiseTable, equad: str | None) -> Dataset:
    info = dataset.info
    backends = set(np.unique(dataset.backend_flags).tolist())
    from_par, par_keys, uneven = par_noise(dataset)
    embedded = sorted_out(read_noise(dataset.raw_noise).lookup(info)[0], {}, equad, backends, info)
    given = _given(dataset, table, equad, backends, backends)
    below = overlay(from_par, embedded.white)
    white = to_t2(overlay(below, given.white), equad, info)
    _warn_of_lost_terms(dataset, below, given.white)

    if left_out := [backend for backend in uneven if backend not in white]:
        _warn(
            f"{info}: the par file's white noise is not one value for each of {', '.join(left_out)}, so "
            "they have none. Give values with Source(..., noise=) (--noise LABEL=PATH), or fit them."
        )
    if ambiguity := ambiguous_equad(white, info, info.label):
        # Whoever only wants the TOAs of such a file gets them, as from enterprise.
        _warn(f"{ambiguity} Until then its noise values are refused.")
    elif equad is None and any(T2 in embedded.white[b] for b in embedded.white.keys() - given.white.keys()):
        _warn_if_mislabelled(dataset)

    was_relabelled = given.relabelled or (embedded.relabelled and bool(embedded.white.keys() - given.white))
    keys, span = par_keys | embedded.keys | given.keys, float(np.ptp(dataset.toas))
    return dataset.updated(
        white=white,
        noise=release_noise(keys, span=span, equad="tn" if was_relabelled else equad, origin=info),
        files=info.provenance.files | given.files,
        options=info.provenance.options | ({"equad": equad} if equad else {}),
        adaptations=(*info.provenance.adaptations, *[NOTE] * was_relabelled),
        raw_noise={},
        par_text=None,
    )


def _amend(
    dataset: Dataset, table: NoiseTable, equad: str | None, known: set[str], *, settles: bool
) -> Dataset:
    """A dataset out of a combined pulsar has been converted once, and must not be converted again.

    So `equad` applies only to new values, and to those that were left ambiguous, which it `settles`.
    """
    info, stored = dataset.info, dataset.white
    if not table.sheets and equad is None:
        _warn_if_saved_misread(dataset)
        return dataset
    backends = set(np.unique(dataset.backend_flags).tolist())
    given, keys, files, was_relabelled = _given(dataset, table, equad, backends, known)
    _warn_of_lost_terms(dataset, stored, given)
    kept = {backend: values for backend, values in stored.items() if "efac" not in given.get(backend, {})}
    stated = info.noise.equad
    if equad and any(BARE in values for values in kept.values()):
        bare = {backend: values for backend, values in kept.items() if BARE in values}
        stored, stated = stored | to_t2(bare, equad, info), equad
    elif equad == "tn" and stated != "tn" and not table.sheets and not settles:
        raise FrankenError(
            f"{info} is part of a FrankenPulsar, whose EQUADs are already in the t2 convention. "
            "Leave out equad=, or state it when combining the release's own files."
        )
    efacs = {backend: {"efac": stored.get(backend, {}).get("efac", 1.0)} for backend in given}
    converted = to_t2({backend: efacs[backend] | given[backend] for backend in given}, equad, info)
    white = overlay(
        stored, {b: v if "efac" in given[b] else stored.get(b, {}) | v for b, v in converted.items()}
    )
    new = release_noise(keys, span=info.noise.span, equad=stated, origin=info)
    noise = replace(
        new,
        processes=info.noise.processes | new.processes,
        dips=new.dips or info.noise.dips,
        band_ecorr=info.noise.band_ecorr | new.band_ecorr,
        unused=info.noise.unused | new.unused,
    )
    notes = tuple(dict.fromkeys((*info.provenance.adaptations, *[NOTE] * was_relabelled)))
    return dataset.updated(white=white, noise=noise, files=info.provenance.files | files, adaptations=notes)


def _given(
    dataset: Dataset, table: NoiseTable, equad: str | None, backends: set[str], known: set[str]
) -> Values:
    """Return what the user gave for this dataset. `known` has the backends of the whole pulsar."""
    if not table.sheets:
        return Values({}, {}, {})
    info = dataset.info
    values = given_values(table, info, backends, equad, [dataset.parent.name] if dataset.parent else [])
    origin = f"{next(iter(values.files)) if len(values.files) == 1 else table.origin}, for {info}"
    if equad is None and (ambiguity := ambiguous_equad(values.white, origin, info.label)):
        raise FrankenError(ambiguity)
    if not (values.white or values.keys) and dataset.parent is None:
        _warn(f"{info} has no values in {table.origin}.")
    warn_of_misspelt_backends(values, info, backends, known)
    return values


def _warn_of_lost_terms(dataset: Dataset, below: White, given: White) -> None:
    """A backend's values were fitted together, so a new EFAC replaces them all. That must not pass unseen."""
    lost = [
        f"the {name} of {', '.join(backends)}"
        for name, kinds in (
            ("EQUAD", set(EQUADS)),
            ("ECORR", {"log10_ecorr"}),
            ("DMEFAC", {"dmefac"}),
            ("DMEQUAD", {"log10_dmequad"}),
        )
        if (
            backends := [
                backend
                for backend, values in given.items()
                if "efac" in values and not kinds & values.keys() and kinds & below.get(backend, {}).keys()
            ]
        )
    ]
    if lost:
        _warn(
            f"{dataset.info}: the given EFACs replace all of their backends' values, which removes "
            f"{' and '.join(lost)}. To change EFACs alone, pass them to the model as noisedict=."
        )


def _warn_if_saved_misread(dataset: Dataset) -> None:
    """Version 0.1 took the EPTA's mislabelled EQUADs at their word, unless it was told otherwise."""
    keys = {f"{b}_{kind}": value for b, values in dataset.white.items() for kind, value in values.items()}
    if dataset.info.noise.equad is None and is_mislabelled(keys):
        _warn(
            f"The EQUADs of {dataset.info.label} were saved in the wrong convention: they are EPTA DR2's "
            "log10_tnequad values, unconverted. Combine the release's own files again to put them right."
        )


def _warn_if_mislabelled(dataset: Dataset) -> None:
    ptas = set(np.unique(dataset.flags.get("pta", [])).tolist()) & {"EPTA", "PPTA"}
    if ptas and dataset.info.provenance.files:
        label = dataset.info.label or "LABEL"
        # The pulsar is not named, so that a whole release gives one warning.
        _warn(
            f"The EQUADs of {dataset.info.label or dataset.info} are keyed log10_t2equad, but the "
            f"{' and '.join(sorted(ptas))} use TempoNest's convention, and some public files "
            f'hold those values unconverted. If these do, use Source(..., equad="tn") (--equad {label}=tn); '
            'if not, equad="t2" ends this warning.'
        )


def _warn(message: str) -> None:
    warnings.warn(message, FrankenWarning, stacklevel=2)
