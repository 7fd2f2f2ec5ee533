"""The linear algebra of a timing fit, in NumPy alone.

`whiten` takes white noise and ECORR out of a covariance, `marginalise` a Gaussian process, and `span` and
`project_out` a timing model, whose prior is flat and whose columns may be dependent.
"""

from enterprise_franken.linalg._marginalise import marginalise
from enterprise_franken.linalg._span import project_out, span
from enterprise_franken.linalg._whiten import whiten

__all__ = ["marginalise", "project_out", "span", "whiten"]
