"""The `--device` option of the commands that compute."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager


def add_device_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device", metavar="NAME", help="where JAX computes: cpu, cuda, cuda:1, ... (default: JAX's choice)"
    )


@contextmanager
def on_device(name: str | None) -> Iterator[None]:
    """Send the models and the JAX work of every thread to the named device, or refuse if there is none."""
    if name is None:
        yield
        return
    from enterprise_franken.backend.runtime import default_device

    with default_device(name):
        yield
