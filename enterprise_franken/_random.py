"""enterprise draws from NumPy's global generator, which belongs to the user."""

import contextlib
from collections.abc import Iterator

import numpy as np


@contextlib.contextmanager
def seeded_globally(seed: np.random.SeedSequence | None = None) -> Iterator[None]:
    """Seed the global generator for the block, or let the block do so, and give the caller theirs back."""
    state = np.random.get_state()
    try:
        if seed is not None:
            np.random.seed(seed.generate_state(4))
        yield
    finally:
        np.random.set_state(state)
