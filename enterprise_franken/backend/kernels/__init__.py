"""Step 3: the mathematics, as pure functions of arrays. Start at `summarise`.

Arrays are arguments, never constants, so models of one shape share compiled code.
"""

from enterprise_franken.backend.kernels._arrays import namespace
from enterprise_franken.backend.kernels._batches import (
    BatchArrays,
    StackedArrays,
    or_minus_infinity,
    summarise_batches,
)
from enterprise_franken.backend.kernels._correlations import correlated_system, prior_is_definite, with_border
from enterprise_franken.backend.kernels._gram import GramArrays, GramInputs, varying_gram
from enterprise_franken.backend.kernels._linalg import (
    cholesky,
    each,
    invert,
    invert_lower,
    log_diagonal,
    solve_lower,
)
from enterprise_franken.backend.kernels._parametric import Densities, LogLinear, Scalars
from enterprise_franken.backend.kernels._pulsar import (
    CORNER,
    SMALLEST_VARIANCE,
    Summary,
    logdet_and_quadratic,
    summarise,
)
from enterprise_franken.backend.kernels._timing import TimingBlock, ToaArrays, absorb_rows, block_gram
from enterprise_franken.backend.kernels._white import Epochs, Variances, Windows

__all__ = [
    "CORNER",
    "SMALLEST_VARIANCE",
    "BatchArrays",
    "Densities",
    "Epochs",
    "GramArrays",
    "GramInputs",
    "LogLinear",
    "Scalars",
    "StackedArrays",
    "Summary",
    "TimingBlock",
    "ToaArrays",
    "Variances",
    "Windows",
    "absorb_rows",
    "block_gram",
    "cholesky",
    "correlated_system",
    "each",
    "invert",
    "invert_lower",
    "log_diagonal",
    "logdet_and_quadratic",
    "namespace",
    "or_minus_infinity",
    "prior_is_definite",
    "solve_lower",
    "summarise",
    "summarise_batches",
    "varying_gram",
    "with_border",
]
