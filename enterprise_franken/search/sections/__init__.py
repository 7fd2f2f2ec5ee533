"""A file for each section of the report.

Its `plan` adds the section's empty entries to the result, and returns the steps that fill them in.
To add a section, write such a file, list it here, and give it a figure and a template in `report`.
"""

from enterprise_franken.search.sections import (
    _agreement,
    _best_fit,
    _curve,
    _data,
    _dropout,
    _evidence,
    _faults,
    _fixed_gamma,
    _given_chain,
    _methods,
    _nulls,
    _releases,
    _slices,
    _spectrum,
)

#: What the first page waits for, in order. A given chain goes first, since it may save the sampling.
FIRST_PAGE = (_given_chain.plan, _evidence.plan, _data.plan)
#: What the page gains afterwards. The steps that need the combination's CURN model come first.
LATER = (
    _best_fit.plan,
    _agreement.plan,
    _faults.plan,
    _methods.plan_covariance,
    _curve.plan,
    _nulls.plan,
    _dropout.plan,
    _fixed_gamma.plan,
    _slices.plan,
    _releases.plan,
    _spectrum.plan,
    _methods.plan_lite,
)
