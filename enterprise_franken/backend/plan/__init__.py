"""Step 2: descriptions -> the arrays that the kernels need.

`reduce_all` leaves each pulsar as a few columns (`ReducedPulsar`), `plan_pulsar` forms their Gram matrix
(`PulsarPlan`), and `compile_plan` adds the correlations (`Plan`). What stays in Python is a `Formula`.
"""

from enterprise_franken.backend.plan._array import Plan, compile_plan
from enterprise_franken.backend.plan._band import BandBasis
from enterprise_franken.backend.plan._batches import Batches, stack_pulsars
from enterprise_franken.backend.plan._common import (
    CommonProcesses,
    Split,
    alignment_of,
    split_array,
)
from enterprise_franken.backend.plan._common_delays import CommonDelay
from enterprise_franken.backend.plan._correlations import CorrelatedTerm, Correlations
from enterprise_franken.backend.plan._fixed_processes import marginalise_fixed
from enterprise_franken.backend.plan._formula import Context, Formula
from enterprise_franken.backend.plan._free_white import plan_free_white, rival_ecorrs, white_parts
from enterprise_franken.backend.plan._layout import Layout, listed
from enterprise_franken.backend.plan._prior import Prior
from enterprise_franken.backend.plan._pulsar import (
    PlacedFormula,
    PulsarPlan,
    VaryingGram,
    plan_pulsar,
    typical_amplitudes,
)
from enterprise_franken.backend.plan._reduce import (
    ReducedProcess,
    ReducedPulsar,
    reduce_all,
    reduce_pulsar,
    same_labels,
)
from enterprise_franken.backend.plan._white import compile_white

__all__ = [
    "BandBasis",
    "Batches",
    "CommonDelay",
    "CommonProcesses",
    "Context",
    "CorrelatedTerm",
    "Correlations",
    "Formula",
    "Layout",
    "PlacedFormula",
    "Plan",
    "Prior",
    "PulsarPlan",
    "ReducedProcess",
    "ReducedPulsar",
    "Split",
    "VaryingGram",
    "alignment_of",
    "compile_plan",
    "compile_white",
    "listed",
    "marginalise_fixed",
    "plan_free_white",
    "plan_pulsar",
    "reduce_all",
    "reduce_pulsar",
    "rival_ecorrs",
    "same_labels",
    "split_array",
    "stack_pulsars",
    "typical_amplitudes",
    "white_parts",
]
