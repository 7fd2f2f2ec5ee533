"""What a result says in one sentence and one table: is there a signal, and did combining help?"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

Result = Mapping[str, Any]

# By significance in sigma. The PTAs claim evidence from 3, and keep the word detection for 5.
_CLAIMS = ((5, "show"), (3, "show evidence for"), (2, "hint at"), (-math.inf, "show no significant"))
# A difference in S/N below this is too small to call.
_SAME_SNR = 0.1
_UNSOUND = "not converged"


def analyses(result: Result) -> dict[str, Result]:
    """The combination, and each release that has been analysed alone, by name."""
    alone = {f"{each['label']} alone": each["alone"] for each in result["releases"] if each["alone"]}
    return {"combined": result["combined"], **alone}


def runs(result: Result) -> Iterator[tuple[str, Result]]:
    """Each posterior's name and convergence figures."""
    for name, analysis in analyses(result).items():
        for kind, key in (("CURN", "posterior"), ("HD", "hd_posterior"), ("free spectrum", "free_spectrum")):
            if analysis.get(key):
                yield f"{name}, {kind}", analysis[key]


def unconverged_runs(result: Result) -> list[str]:
    """Name the posteriors and Bayes factors that more sampling would change."""
    parts = {"ln B": "bayes_factor", "S/N": "marginalized"} | (
        {} if result["quick"] else {"gamma 13/3": "fixed_gamma"}
    )
    others = [
        (f"{name}, {part}", each[key])
        for name, each in analyses(result).items()
        for part, key in parts.items()
    ]
    others += [
        (f"up to MJD {each['until_mjd']:.0f}", each) for each in result["slices"] if not result["quick"]
    ]
    return [name for name, run in (*runs(result), *others) if run and run.get("converged") is False]


def _is_sound(analysis: Result) -> bool:
    parts = ("posterior", "bayes_factor") if analysis["posterior"] else ("fit",)
    return all(analysis[part]["converged"] for part in parts)


def mean_snr(analysis: Result) -> float:
    return float(analysis["marginalized"]["snr_mean"] if analysis["marginalized"] else analysis["hd"]["snr"])


def _signal(combined: Result) -> str:
    over, odds = combined["marginalized"], combined["bayes_factor"]
    sigma = (over or combined["hd"])["sigma"]
    claim = next(words for least, words in _CLAIMS if sigma >= least)
    if over:
        numbers = (
            f"S/N {over['snr_mean']:z.1f} ± {over['snr_std']:.1f}, {sigma:z.1f}σ, ln B = {odds['ln_b']:z.1f}"
        )
    else:
        numbers = f"S/N {mean_snr(combined):z.1f}, {sigma:z.1f}σ"
    subject = "The data" if over else "At the best fit, the data"
    flag = "" if _is_sound(combined) else f"; {_UNSOUND}"
    return f"{subject} {claim} Hellings-Downs correlations ({numbers.replace('-', '−')}{flag})"


def _gain(result: Result) -> str | None:
    combined, alone = result["combined"], [each for each in result["releases"] if each["alone"]]
    if any(f"{each['label']} alone" in result["pending"] for each in result["releases"]):
        return "the releases alone are still being analysed"
    if not alone:
        return None
    best = max(alone, key=lambda each: mean_snr(each["alone"]))
    margins = [(mean_snr(combined) - mean_snr(best["alone"])) / _SAME_SNR]
    numbers = f"S/N {mean_snr(best['alone']):z.1f}"
    text = f"{numbers.replace('-', '−')} for {best['label']}"
    if ours := combined["bayes_factor"]:
        best = max(alone, key=lambda each: each["alone"]["bayes_factor"]["ln_b"])
        theirs = best["alone"]["bayes_factor"]
        error = math.hypot(ours["error"] or 0, theirs["error"] or 0)
        margins.append((ours["ln_b"] - theirs["ln_b"]) / max(2 * error, 1e-9))
        text += f", ln B = {theirs['ln_b']:z.1f}".replace("-", "−") + f" for {best['label']}"
    if min(margins) > 1:
        verdict = "combining helped"
    else:
        verdict = "combining helped by one measure only" if max(margins) > 1 else "combining did not help"
    flag = "" if all(_is_sound(each["alone"]) for each in alone) else f"; {_UNSOUND}"
    return f"{verdict} (best alone: {text}{flag})"


def verdict(result: Result) -> str:
    """The sentence."""
    return ", and ".join(filter(None, [_signal(result["combined"]), _gain(result)])) + "."


def correlated_model(result: Result) -> str:
    """What ln B compares with CURN: "HD", unless the user chose other or further correlations."""
    orf, also = result["model"].get("orf", "hd"), result["model"].get("also") or []
    further = also.split(",") if isinstance(also, str) else list(also)
    return " + ".join(["HD" if orf == "hd" else orf, *(name.strip() for name in further)])


def _number(value: float | None) -> str:
    """The user's spectrum may have no amplitude or index."""
    return "-" if value is None else f"{value:.2f}"


def _interval(analysis: Result, name: str, fixed: float | None) -> str:
    if name not in (quantiles := analysis["posterior"]["quantiles"]):
        return _number(fixed)
    low, middle, high = quantiles[name]
    return f"{middle:.2f} [{low:.2f}, {high:.2f}]"


def _marginalized_cells(analysis: Result) -> dict[str, str]:
    over, odds = analysis["marginalized"], analysis["bayes_factor"]
    return {
        "log10_A [90%]": _interval(analysis, "gw_log10_A", analysis["log10_A"]),
        "gamma [90%]": _interval(analysis, "gw_gamma", analysis["gamma"]),
        "S/N": f"{over['snr_mean']:.2f} +- {over['snr_std']:.2f}",
        "p-value": f"{over['p_value']:.1e}",
        "sigma": f"{over['sigma']:.2f}",
        "ln B": f"{odds['ln_b']:.2f} +- {math.inf if odds['error'] is None else odds['error']:.2f}",
    }


def _best_fit_cells(analysis: Result) -> dict[str, str]:
    hd = analysis["hd"]
    return {
        **{name: _number(analysis[name]) for name in ("log10_A", "gamma")},
        **{"S/N": f"{hd['snr']:.2f}", "p-value": f"{hd['p_value']:.1e}", "sigma": f"{hd['sigma']:.2f}"},
    }


def _table(heading: str, rows: Mapping[str, Result], *, sampled: bool) -> str:
    lines = []
    for name, row in rows.items():
        cells = {"pulsars": str(row["pulsars"]), **(_marginalized_cells if sampled else _best_fit_cells)(row)}
        sound = _is_sound(row) if sampled else row["fit"]["converged"]
        lines.append([name, *cells.values(), "" if sound else _UNSOUND.upper()])
    lines.insert(0, [heading, *cells, ""])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligned = ([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])] for line in lines)
    return "\n".join("  ".join(line).rstrip() for line in aligned)


def summary(result: Result) -> str:
    """The tables and the sentence, in ASCII but for the releases' labels."""
    parts = [] if result["quick"] else [_table("Marginalised", analyses(result), sampled=True)]
    if result["quick"] or result["methods"]:
        parts.append(_table("At the best fit", analyses(result) | result["methods"], sampled=False))
    if fixed := result["combined"]["fixed_gamma"]:
        flag = "" if fixed["converged"] else f"  {_UNSOUND.upper()}"
        parts.append(
            f"Combined, at gamma = 13/3: log10_A {_number(fixed['log10_A'])}, S/N {fixed['snr']:.2f}{flag}"
        )
    if (chain := result["chain"]) and not chain["reused"]:
        flag = "" if chain["converged"] else f"  {_UNSOUND.upper()}"
        parts.append(
            f"S/N over {chain['draws']} draws: {chain['snr']['mean']:.2f} +- {chain['snr']['std']:.2f}{flag}"
        )
    if (model := correlated_model(result)) != "HD":
        parts.append(f"ln B is that of {model} over CURN.")
    plain = verdict(result).translate({ord("±"): "+-", ord("σ"): " sigma", ord("−"): "-"})
    return "\n\n".join([*parts, plain])
