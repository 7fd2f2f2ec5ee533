"""Step 3: the mathematics, as pure functions of arrays. Start at `summarise`.

Arrays are arguments, never constants, so models of one shape share compiled code.
"""

from enterprise_franken.backend.kernels._arrays import Array, namespace, or_minus_infinity
from enterprise_franken.backend.kernels._batches import (
    BatchArrays,
    BatchInputs,
    StackedArrays,
    summarise_batches,
    total_variance,
)
from enterprise_franken.backend.kernels._correlations import (
    correlated_system,
    cross_covariance,
    prior_is_definite,
    with_border,
)
from enterprise_franken.backend.kernels._delays import (
    Absorbed,
    DelayArrays,
    DelayBlock,
    DelayToas,
    LowRank,
    delayed_border,
)
from enterprise_franken.backend.kernels._gram import Gram, GramArrays, GramInputs, varying_gram
from enterprise_franken.backend.kernels._linalg import (
    absorb_rows,
    cholesky,
    each,
    invert,
    invert_lower,
    log_diagonal,
    shifted_cholesky,
    solve_lower,
)
from enterprise_franken.backend.kernels._parametric import Densities, LogLinear, Scalars
from enterprise_franken.backend.kernels._pulsar import (
    CORNER,
    SMALLEST_VARIANCE,
    Summary,
    explained_by_leading,
    logdet_and_quadratic,
    read_factor,
    summarise,
    usable_variance,
)
from enterprise_franken.backend.kernels._timing import TimingBlock, ToaArrays
from enterprise_franken.backend.kernels._white import Epochs, Variances, Windows, log_ecorr_variance

__all__ = [
    "CORNER",
    "SMALLEST_VARIANCE",
    "Absorbed",
    "Array",
    "BatchArrays",
    "BatchInputs",
    "DelayArrays",
    "DelayBlock",
    "DelayToas",
    "Densities",
    "Epochs",
    "Gram",
    "GramArrays",
    "GramInputs",
    "LogLinear",
    "LowRank",
    "Scalars",
    "StackedArrays",
    "Summary",
    "TimingBlock",
    "ToaArrays",
    "Variances",
    "Windows",
    "absorb_rows",
    "cholesky",
    "correlated_system",
    "cross_covariance",
    "delayed_border",
    "each",
    "explained_by_leading",
    "invert",
    "invert_lower",
    "log_diagonal",
    "log_ecorr_variance",
    "logdet_and_quadratic",
    "namespace",
    "or_minus_infinity",
    "prior_is_definite",
    "read_factor",
    "shifted_cholesky",
    "solve_lower",
    "summarise",
    "summarise_batches",
    "total_variance",
    "usable_variance",
    "varying_gram",
    "with_border",
]
