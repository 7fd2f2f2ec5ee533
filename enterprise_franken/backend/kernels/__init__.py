"""Step 3: the mathematics, as pure functions of arrays. Start at `summarise`.

Arrays are arguments, never constants, so models of one shape share compiled code.

The symbols, as in docs/method.md:
    x     the vector of free parameters, also called a point
    r     the residuals in s (δt in the manual)
    N     the white-noise covariance, with ECORR
    M     the timing model's design matrix
    D     N + M ∞ Mᵀ, and any Gaussian processes that have been marginalised once
    F, T  bases of Gaussian processes, (TOAs, columns)
    φ     the prior variances of their coefficients a
    C     a pulsar's covariance with its Gaussian processes, D + T φ Tᵀ
    Γ     the overlap reduction function, (pulsars, pulsars)
"""

from enterprise_franken.backend.kernels._arrays import (
    Array,
    for_rows,
    namespace,
    or_minus_infinity,
    repeat_while,
    special,
    times,
    with_entries,
    with_last_row,
)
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
    delayed_borders,
)
from enterprise_franken.backend.kernels._free_white import ChunkedBlock, FreeWhite, WhitePart
from enterprise_franken.backend.kernels._gram import Gram, GramArrays, GramInputs, varying_gram
from enterprise_franken.backend.kernels._linalg import (
    absorb_rows,
    cholesky,
    invert,
    invert_lower,
    shifted_cholesky,
    solve_definite,
    solve_lower,
)
from enterprise_franken.backend.kernels._parametric import Densities, LogLinear, Scalars
from enterprise_franken.backend.kernels._pulsar import (
    CORNER,
    SMALLEST_VARIANCE,
    Summary,
    logdet_and_quadratic,
    read_factor,
    summarise,
    usable_variance,
)
from enterprise_franken.backend.kernels._schur import (
    Elimination,
    carry,
    draw_coefficients,
    eliminate,
    marginal_gain,
    response,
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
    "ChunkedBlock",
    "DelayArrays",
    "DelayBlock",
    "DelayToas",
    "Densities",
    "Elimination",
    "Epochs",
    "FreeWhite",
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
    "WhitePart",
    "Windows",
    "absorb_rows",
    "carry",
    "cholesky",
    "correlated_system",
    "cross_covariance",
    "delayed_borders",
    "draw_coefficients",
    "eliminate",
    "for_rows",
    "invert",
    "invert_lower",
    "log_ecorr_variance",
    "logdet_and_quadratic",
    "marginal_gain",
    "namespace",
    "or_minus_infinity",
    "prior_is_definite",
    "read_factor",
    "repeat_while",
    "response",
    "shifted_cholesky",
    "solve_definite",
    "solve_lower",
    "special",
    "summarise",
    "summarise_batches",
    "times",
    "total_variance",
    "usable_variance",
    "varying_gram",
    "with_border",
    "with_entries",
    "with_last_row",
]
