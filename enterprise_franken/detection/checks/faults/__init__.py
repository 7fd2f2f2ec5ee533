"""Find the telescope at fault. Start at `check`.

A fault is a template t in the residuals r. With W the inverse of the noise covariance, in the space that
the timing model leaves, its size is tᵀ W r / tᵀ W t, and it lowers χ² by (tᵀ W r)² / tᵀ W t. We call
tᵀ W r its score and tᵀ W t its information.

`_draws` and `_whitened` give each pulsar's W. `_days` reduces it to one row for each backend and day,
`_scan` scores every template of `_templates` for every owner of `_owners`, and `_greedy` chooses among
them. `_outliers` and `_whiteness` test the `_remainder`, and `_effects` says what mending them would change.
"""

from enterprise_franken.detection.checks.faults._check import check, check_among, find_faults
from enterprise_franken.detection.checks.faults._findings import Effect, FaultSearch, Finding, Trace

__all__ = ["Effect", "FaultSearch", "Finding", "Trace", "check", "check_among", "find_faults"]
