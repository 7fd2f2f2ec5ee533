"""Run the FrankenStat paper's simulation study. The defaults are the paper's.

Each realisation simulates an array, splits it among PTAs, combines them again, and compares
the detection statistics of the fully combined array, FrankenStat, shared timing and each PTA.

examples:
  franken study -o study/
  franken study -o small/ --realizations 10 --n-pulsars 20 --gw-log10-a -15
  franken study -o null/ --no-background
  franken study -o years/ --stagger 6 --marginalize
  mpiexec -n 51 franken study -o study/      (one rank hands out the work)

Repeat a command to resume it, or raise --realizations to extend it.
"""

import argparse
from dataclasses import Field, fields
from fractions import Fraction
from pathlib import Path
from typing import Any

from enterprise_franken.cli._device import add_device_argument
from enterprise_franken.study import StudySettings


def number(text: str) -> float:
    """A decimal, or a fraction such as 13/3. argparse names this function when it refuses a value."""
    try:
        return float(Fraction(text))
    except (ZeroDivisionError, OverflowError) as error:
        raise ValueError(text) from error


def _add_setting(group: Any, setting: Field[Any]) -> None:
    flag, default = "--" + setting.name.replace("_", "-").lower(), setting.default
    shown = " ".join(f"{v:g}" if isinstance(v, float) else str(v) for v in _as_tuple(default))
    options: dict[str, Any] = {"dest": setting.name, "default": default, "help": setting.metadata["help"]}
    if isinstance(default, bool):
        options["action"] = argparse.BooleanOptionalAction
    elif isinstance(default, str):
        options["choices"] = setting.metadata["choices"]
    elif isinstance(default, tuple):
        options |= {"type": number, "nargs": 2, "metavar": ("LOW", "HIGH")}
    else:
        options |= (
            {"type": int, "metavar": "N"} if isinstance(default, int) else {"type": number, "metavar": "X"}
        )
    if default is not None:
        options["help"] += f" (default: {('no', 'yes')[default] if isinstance(default, bool) else shown})"
    group.add_argument(flag, **options)
    if without := setting.metadata.get("without"):
        description = f"inject no {without.replace('-', ' ')}"
        group.add_argument(
            f"--no-{without}", dest=setting.name, action="store_const", const=None, help=description
        )


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, tuple | list) else (value,)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="FOLDER", help="where the results go")
    add(
        "--realizations", type=int, default=100, metavar="N", help="arrays to simulate (default: %(default)s)"
    )
    add(
        "--workers",
        type=int,
        metavar="N",
        help="processes (default: one a core); under MPI, the ranks decide",
    )
    add_device_argument(parser)
    again = parser.add_mutually_exclusive_group().add_argument
    again("--resume", action="store_true", help="continue the study in FOLDER, which is the default")
    again("--force", action="store_true", help="replace the study in FOLDER")
    group = parser.add_argument_group("settings")
    for setting in fields(StudySettings):
        _add_setting(group, setting)


def _shown(spread: dict[str, Any], digits: int = 2) -> str:
    return f"{spread['mean']:.{digits}f}" + (
        "" if spread["std"] is None else f" ± {spread['std']:.{digits}f}"
    )


def _print_arrays(title: str, results: dict[str, Any]) -> None:
    print(f"\n{title}")
    print(f"{'array':<12}" + "".join(f"{name:>16}" for name in ("S/N", "sigma", "log10 A", "gamma")))
    for array, columns in results["arrays"].items():
        print(f"{array:<12}" + "".join(f"{_shown(spread):>16}" for spread in columns.values()))
    for method, name in (("frankenstat", "FrankenStat"), ("shared", "Shared timing")):
        if against := results.get(f"{method}_against_combined"):
            print(
                f"{name} against combined: mean S/N {against['mean_snr_percent']:+.2f}%,"
                f" mean significance {against['mean_sigma_percent']:+.2f}%"
            )
    difference = results["combined_minus_frankenstat"]
    gain = results["sigma_gain_over_one_pta"]["frankenstat"]
    print(
        f"Combined minus FrankenStat: log10 A {_shown(difference['gw_log10_A'], 3)},"
        f" gamma {_shown(difference['gw_gamma'], 3)}\n"
        f"FrankenStat's gain over one PTA: {_shown(gain)} sigma"
    )


def _print(summary: dict[str, Any]) -> None:
    print(f"Mean ± standard deviation of {summary['realizations']} realisations")
    _print_arrays(
        f"At the best fit, with a red-noise penalty of {summary['settings']['red_noise_penalty']:g}", summary
    )
    largest = summary["sensitivity"]["largest_difference_percent"]
    print(
        f"Sensitivity curves of the first realisation differ by at most {largest['white'][0]:.2g}%"
        f" (timing model and white noise) and {largest['full'][0]:.2g}% (full noise)"
    )
    if summary["unconverged"]:
        print(f"{summary['unconverged']} rows rest on a fit that did not converge; results.csv marks them.")
    if sampled := summary.get("marginalized"):
        _print_arrays("Marginalised over the posterior, with no penalty", sampled)
        if sampled["unconverged"]:
            print(f"{sampled['unconverged']} posteriors did not converge; results.csv marks them.")


def run(args: argparse.Namespace) -> None:
    from enterprise_franken._output import sole_writer
    from enterprise_franken.provenance import write_provenance
    from enterprise_franken.report import write_study_figures
    from enterprise_franken.study import FIGURES, run_study

    values = {setting.name: getattr(args, setting.name) for setting in fields(StudySettings)}
    values |= {name: tuple(value) for name, value in values.items() if isinstance(value, list)}
    settings = StudySettings(**values)
    folder = Path(args.output)
    summary = run_study(
        folder,
        settings,
        realizations=args.realizations,
        workers=args.workers,
        force=args.force,
        device=args.device,
    )
    if summary is not None:
        with sole_writer(folder):
            write_study_figures(summary, folder)
            write_provenance(folder, {}, settings.seed)
        _print(summary)
        print(f"Wrote summary.json, results.csv and three figures to {folder}")
        print(f"Next: look at {folder / FIGURES[1]}, or raise --realizations to extend the study.")
