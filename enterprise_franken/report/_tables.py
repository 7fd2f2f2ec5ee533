"""The tables that a paper needs, as CSV and as LaTeX."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from enterprise_franken.report._summary import Result, analyses

Row = dict[str, Any]
#: The files of each table.
TABLE_FILES = tuple(f"tables/{name}.{kind}" for name in ("noise", "results") for kind in ("csv", "tex"))
_NAMED = {
    "\\": "textbackslash",
    "~": "textasciitilde",
    "^": "textasciicircum",
    "<": "textless",
    ">": "textgreater",
}


def _csv(rows: Sequence[Row], columns: Sequence[str]) -> str:
    """A spreadsheet would run text that starts like a formula, unless it starts with an apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for cells in (columns, *([row.get(name) for name in columns] for row in rows)):
        writer.writerow(
            "'" + c if isinstance(c, str) and re.match(r"\s*[=+@-]|[\t\r]", c) else c for c in cells
        )
    return text.getvalue()


def _escaped(text: str) -> str:
    """In braces, so that a [ or * at its start is not taken for an option of the line break before it."""

    def plain(letter: str) -> str:
        if letter in _NAMED or letter == "|":
            return f"\\{_NAMED.get(letter, 'textbar')}{{}}"
        return f"\\{letter}" if letter in "&%$#_{}" else letter if letter.isprintable() else " "

    return "{" + "".join(map(plain, text)) + "}"


def _latex(heading: Sequence[str], lines: Sequence[Sequence[str]], left: int) -> str:
    body = [" & ".join(cells) + r" \\" for cells in (heading, *lines)]
    start = rf"\begin{{tabular}}{{{'l' * left}{'r' * (len(heading) - left)}}}"
    return "\n".join([start, r"\hline", body[0], r"\hline", *body[1:], r"\hline", r"\end{tabular}", ""])


def _interval(row: Row, name: str, form: str = ".2f") -> str:
    value, low, high = (row.get(name + ending) for ending in ("", "_low", "_high"))
    if value is None:
        return "--"
    errors = "" if low is None else f"^{{+{high - value:{form}}}}_{{-{value - low:{form}}}}"
    return re.sub(
        r"e([+-]\d+)", lambda found: rf"\times 10^{{{int(found[1])}}}", f"${{{value:{form}}}}{errors}$"
    )


def _with_error(row: Row, name: str, error: str) -> str:
    return (
        "--"
        if row.get(name) is None
        else f"${row[name]:.2f}" + (rf" \pm {row[error]:.2f}$" if row.get(error) else "$")
    )


def _spread(name: str, quantiles: Sequence[float] | None) -> Row:
    return dict(zip((f"{name}_low", name, f"{name}_high"), quantiles, strict=True)) if quantiles else {}


def noise_tables(
    model: Mapping[str, Any], values: Mapping[str, Sequence[float] | float], converged: Mapping[str, bool]
) -> dict[str, str]:
    """Each pulsar's own parameters, free or fixed.

    Args:
        model: By pulsar, as in provenance.json.
        values: The 5, 50 and 95% points of each free parameter, or its best fit.
        converged: By pulsar.
    """
    rows = []
    for pulsar, own in model.items():
        free = {name: value for name, value in values.items() if name.startswith(f"{pulsar}_")}
        fixed = {name: value for name, value in own["fixed"].items() if name.startswith(f"{pulsar}_")}
        for name, value in sorted((free | fixed).items()):
            status = "fixed" if name in fixed else "free" if converged[pulsar] else "not converged"
            numbers = (
                _spread("value", value) if name in free and isinstance(value, Sequence) else {"value": value}
            )
            rows.append({"pulsar": pulsar, "parameter": name, "status": status, **numbers})
    lines = [
        [
            *map(
                _escaped, (row["pulsar"], row["parameter"].removeprefix(f"{row['pulsar']}_"), row["status"])
            ),
            _escaped(str(row["value"])) if isinstance(row["value"], list) else _interval(row, "value"),
        ]
        for row in rows
    ]
    return {
        "tables/noise.csv": _csv(rows, ("pulsar", "parameter", "status", "value", "value_low", "value_high")),
        "tables/noise.tex": _latex(("Pulsar", "Parameter", "Status", r"Value, 90\%"), lines, 3),
    }


def _results(result: Result) -> Iterator[Row]:
    for name, each in analyses(result).items():
        row: Row = {
            "data": name,
            "pulsars": each["pulsars"],
            "log10_A": each["log10_A"],
            "gamma": each["gamma"],
        }
        parts = [
            each["posterior"] or each["fit"],
            each["bayes_factor"],
            each["marginalized"],
            each["fixed_gamma"],
        ]
        if over := each["marginalized"]:
            for key in ("log10_A", "gamma"):
                row |= _spread(key, each["posterior"]["quantiles"].get(f"gw_{key}"))
            row |= {"snr": over["snr_mean"], "snr_std": over["snr_std"], "p_value": over["p_value"]}
            row |= {"ln_b": each["bayes_factor"]["ln_b"], "ln_b_error": each["bayes_factor"]["error"]}
        else:
            row |= {"snr": each["hd"]["snr"], "p_value": each["hd"]["p_value"]}
        if fixed := each["fixed_gamma"]:
            row |= {f"{key}_13_3": fixed[key] for key in ("log10_A", "snr")} | {
                "snr_13_3_std": fixed["snr_std"]
            }
            row |= _spread("log10_A_13_3", fixed["log10_A_quantiles"])
        yield row | {"converged": all(part["converged"] for part in parts if part)}


def result_tables(result: Result) -> dict[str, str]:
    """A report's tables. Intervals hold 90%, and a quick search has best fits in their place."""
    rows, ranges = list(_results(result)), ("log10_A", "gamma", "log10_A_13_3")
    columns = ["data", "pulsars", *(name + ending for name in ranges for ending in ("", "_low", "_high"))]
    columns += ["snr", "snr_std", "snr_13_3", "snr_13_3_std", "p_value", "ln_b", "ln_b_error", "converged"]
    heading = ["Data", "Pulsars", r"$\log_{10} A$", r"$\gamma$", "S/N", "$p$", r"$\ln B$"]
    heading += [r"$\log_{10} A_{13/3}$", r"S/N$_{13/3}$"]
    lines = [
        [
            _escaped(row["data"] + " (not converged)" * (not row["converged"])),
            str(row["pulsars"]),
            *(_interval(row, name) for name in ranges[:2]),
            _with_error(row, "snr", "snr_std"),
            _interval(row, "p_value", ".2g"),
            _with_error(row, "ln_b", "ln_b_error"),
            _interval(row, ranges[2]),
            _with_error(row, "snr_13_3", "snr_13_3_std"),
        ]
        for row in rows
    ]
    combined = result["combined"]
    basis = combined["posterior"] or combined["fit"]
    fixed = {psr["name"]: {"fixed": psr["fixed_noise"]} for psr in result["pulsars"]}
    values = basis["quantiles" if combined["posterior"] else "params"]
    return {
        "tables/results.csv": _csv(rows, columns),
        "tables/results.tex": _latex(heading, lines, 1),
        **noise_tables(fixed, values, dict.fromkeys(fixed, basis["converged"])),
    }
