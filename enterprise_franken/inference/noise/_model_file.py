"""Choose every pulsar's terms, and keep the choice as a noise folder's `model.toml`."""

import contextlib
import hashlib
import json
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken._output import atomic_path
from enterprise_franken.backend.plan import listed
from enterprise_franken.inference import store
from enterprise_franken.inference._parallel import on_first_rank
from enterprise_franken.inference._pool import OutOfTime, WorkerPool
from enterprise_franken.inference.noise._terms import NEEDED, choose_terms
from enterprise_franken.models import MODEL_HEADER
from enterprise_franken.provenance import fingerprint

MODEL = "model.toml"
_INTRODUCTION = f"""\
# The terms that 'franken noise --choose' found each pulsar to need. Use it as -O noise_model=FILE.
# Each ln B is of the model with a term against the one without it, given the pulsar's other needed terms.
# A term is needed above {NEEDED:g}. "Or so" marks a value that few draws carry, whose size is only rough.
"""


def _kept_at(folder: Path, psr: Any, options: Mapping[str, str]) -> Path:
    """A pulsar's choice is kept aside, so that only a new or changed pulsar's is made again."""
    made_from = json.dumps(
        [fingerprint(psr), sorted(psr.noisedict.items()), sorted(options.items())], default=str
    )
    digest = hashlib.sha256(made_from.encode()).hexdigest()[:16]
    return folder / ".choices" / f"{store.file_name(psr.name)}-{digest}.toml"


def write_model_file(
    psrs: Sequence[Any],
    keywords: Mapping[str, Any],
    options: Mapping[str, str],
    folder: Path,
    seed: int,
    pool: WorkerPool,
) -> Path | None:
    """Return the file, or None if it has no term to give or take. `options` is `keywords` as text."""

    def choose(psr: Any, alone: WorkerPool) -> None:
        with contextlib.suppress(OutOfTime, KeyboardInterrupt):
            text = choose_terms(psr, keywords, seed, alone).text()
            with atomic_path(_kept_at(folder, psr, options), force=True) as partial:
                partial.write_text(text, encoding="utf-8")

    def lacking() -> list[int]:
        return [number for number, psr in enumerate(psrs) if not _kept_at(folder, psr, options).exists()]

    due = sorted(
        (psrs[number] for number in on_first_rank(pool.comm, lacking)), key=lambda psr: -len(psr.toas)
    )
    pool.map_pulsars(choose, due)
    if on_first_rank(pool.comm, lacking):
        pool.check()

    def write() -> bool:
        parts = {psr.name: _kept_at(folder, psr, options).read_text(encoding="utf-8") for psr in psrs}
        if late := [
            name for name, text in parts.items() if text.partition("\n")[0].endswith("NOT CONVERGED")
        ]:
            message = (
                f"The choice of terms has not converged for {listed(late)}. Check them in {folder / MODEL}."
            )
            warnings.warn(message, FrankenWarning, stacklevel=2)
        text, last = "\n".join([_INTRODUCTION + MODEL_HEADER, *parts.values()]), folder / ".choices" / MODEL
        if (folder / MODEL).exists() and (
            not last.exists() or last.read_bytes() != (folder / MODEL).read_bytes()
        ):
            raise FrankenError(
                f"{folder / MODEL} was changed by hand. Leave out --choose to use it, or move it."
            )
        for path in (last, folder / MODEL):
            with atomic_path(path, force=True) as partial:
                partial.write_text(text, encoding="utf-8")
        return "[[term]]" in text

    return folder / MODEL if on_first_rank(pool.comm, write) else None
