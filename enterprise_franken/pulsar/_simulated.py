"""A pulsar with simulated residuals, and its record of them."""

from typing import Any

import numpy as np

from enterprise_franken.pulsar._factory import rebuilt
from enterprise_franken.pulsar._meta import MetaFrankenPulsar
from enterprise_franken.pulsar._noisedict import flag_of

_NOTE = "Simulated: "


def with_simulation(psr: MetaFrankenPulsar, drawn: np.ndarray, record: dict[str, Any]) -> MetaFrankenPulsar:
    """Return a new pulsar with the (n,) `drawn` added to its residuals, or put in their place."""
    labels, adds, datasets = flag_of(psr, "dataset"), record["action"] == "inject", []
    for dataset in psr._take_apart():
        info = dataset.info
        notes = [note for note in info.provenance.adaptations if adds or not note.startswith(_NOTE)]
        datasets.append(
            dataset.updated(
                residuals=drawn[labels == info.label] + (dataset.residuals if adds else 0),
                injections=(*(info.injections if adds else ()), record),
                adaptations=(*notes, f"{_NOTE}{record['summary']}."),
            )
        )
    return rebuilt(psr, datasets)
