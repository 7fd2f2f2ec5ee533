"""Which dish recorded each TOA."""

from typing import Any

import numpy as np

from enterprise_franken.readers import as_text, site, site_of_backend


def telescopes_of(psr: Any) -> np.ndarray:
    """Return each TOA's telescope, (n,), under one name for a dish, such as "nancay"; "" if unknown.

    Where a file does not name the telescope, it is taken from the backend's label.
    """
    backends = as_text(psr.backend_flags)
    try:
        stated = as_text(psr.telescope)
    except (AttributeError, TypeError):  # enterprise's properties fail in both ways on what is absent.
        stated = np.array([])
    codes, code = np.unique(stated if stated.shape == backends.shape else [""], return_inverse=True)
    labels, label = np.unique(backends, return_inverse=True)
    names = [
        [site(each) or site_of_backend(backend) for backend in labels.tolist()] for each in codes.tolist()
    ]
    return np.array(names)[code, label]
