"""A pulsar with simulated residuals, and its record of them."""

from dataclasses import replace
from typing import Any

import numpy as np

from enterprise_franken.pulsar._factory import detached
from enterprise_franken.pulsar._meta import MetaFrankenPulsar

_NOTE = "Simulated: "


def with_simulation(psr: MetaFrankenPulsar, drawn: np.ndarray, record: dict[str, Any]) -> MetaFrankenPulsar:
    """Return a new pulsar with the (n,) `drawn` added to its residuals, or put in their place."""
    new, adds = detached(psr), record["action"] == "inject"
    new.drop_not_picklable()  # PINT's and libstempo's objects would still give the real residuals.
    new.residuals = psr.residuals + drawn if adds else drawn
    for label, info in psr._infos.items():
        notes = [note for note in info.provenance.adaptations if adds or not note.startswith(_NOTE)]
        new._infos[label] = replace(
            info,
            injections=(*(info.injections if adds else ()), record),
            provenance=replace(info.provenance, adaptations=(*notes, f"{_NOTE}{record['summary']}.")),
        )
    return new
