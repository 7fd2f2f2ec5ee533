"""The templates of the pages, and how they write numbers."""

import math
from collections.abc import Sequence
from functools import cache

import jinja2
from markupsafe import Markup


def _fixed(value: float | None, digits: int = 1) -> str:
    return "–" if value is None else f"{value:z.{digits}f}".replace("-", "−")


def _power_of_ten(exponent: int) -> Markup:
    return Markup(" × 10<sup>{}</sup>").format(_fixed(exponent, 0))


def _probability(value: float) -> Markup:
    if value >= 1e-3:
        return Markup.escape(f"{value:#.2g}")
    if value == 0:
        return Markup("&lt; 10<sup>−300</sup>")
    mantissa, exponent = f"{value:.1e}".split("e")
    return mantissa + _power_of_ten(int(exponent))


def _with_error(value: float, error: float) -> Markup:
    exponent = math.floor(math.log10(max(abs(value), error)))
    digits = max(1, exponent - math.floor(math.log10(error)))
    value, error = value / 10.0**exponent, error / 10.0**exponent
    return f"({_fixed(value, digits)} ± {_fixed(error, digits)})" + _power_of_ten(exponent)


def _interval(quantiles: Sequence[float]) -> Markup:
    low, middle, high = (_fixed(value, 2) for value in quantiles)
    return Markup("{} <small>[{}, {}]</small>").format(middle, low, high)


@cache
def template(name: str) -> jinja2.Template:
    """Return a template, which escapes all the text that it is given."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        lstrip_blocks=True,
    )
    environment.filters.update(
        fixed=_fixed,
        probability=_probability,
        with_error=_with_error,
        interval=_interval,
        count="{:,}".format,
    )
    return environment.get_template(name)
