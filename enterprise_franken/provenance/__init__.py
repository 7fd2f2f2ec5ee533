"""How an output folder was made: `provenance.json`, which `franken verify` compares with the files."""

from enterprise_franken.provenance._describe import (
    changed_pulsars,
    describe_model,
    describe_pulsars,
    fingerprint,
)
from enterprise_franken.provenance._record import (
    read_inputs,
    read_provenance,
    warn_of_changed_sources,
    write_provenance,
)
from enterprise_franken.provenance._verify import Verdict, verify

__all__ = [
    "Verdict",
    "changed_pulsars",
    "describe_model",
    "describe_pulsars",
    "fingerprint",
    "read_inputs",
    "read_provenance",
    "verify",
    "warn_of_changed_sources",
    "write_provenance",
]
