"""Sample each pulsar's noise once, so that any later question about the array takes minutes.

FOLDER gets a folder for each pulsar, with its posterior and a page of its residuals and noise
processes. FOLDER/index.html links to them all. Give FOLDER to 'posterior' or 'detect' as --noise.
Its noise.json has each parameter's median, for 'franken combine --noise' and for enterprise.

examples:
  franken noise psrs/ -o noise/ -O n_gwbfreqs=14
  franken noise psrs/ -o noise/ --pulsar J1713+0747 -O white_vary=true
  franken noise psrs/ -o noise/ --choose         (also writes noise/model.toml, and uses it)
  franken noise psrs/ -o noise/ --resume         (samples what is new, unfinished or changed)
  mpiexec -n 8 franken noise psrs/ -o noise/     (the pulsars are shared among the processes)

The exit status is 3 if --max-minutes ends the run before every pulsar has converged.
"""

import argparse
import shlex
import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken.cli._device import add_device_argument, on_device
from enterprise_franken.cli._model_arguments import (
    add_option_argument,
    parse_options,
    stored_options,
    with_noise_file_read,
)
from enterprise_franken.cli._posterior import NOT_CONVERGED
from enterprise_franken.cli._selection import add_selection_arguments, load_selected, selection_words


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    parser.set_defaults(model="curn")
    add("pulsars", nargs="+", metavar="PULSARS", help="folders or files that 'franken combine' wrote")
    add("-o", "--output", required=True, metavar="FOLDER", help="where the draws and the pages go")
    add_option_argument(parser)
    add("--choose", action="store_true", help="first find the terms that each pulsar needs, by Bayes factors")
    add_selection_arguments(parser)
    add("--ess", type=float, metavar="N", help="each parameter's least (default: 240 to 1200, by cost)")
    add("--jobs", type=int, metavar="N", help="how many cores to use (default: all, up to 8)")
    add("--max-minutes", type=float, metavar="M", help="stop sampling after this long, converged or not")
    add("--seed", type=int, metavar="N", help="makes the run repeatable (default: random, and recorded)")
    add("--resume", action="store_true", help="continue in FOLDER with its options, or start if it is new")
    add_device_argument(parser)


def _write_pages(folder: Path, psrs: list[Any], pta: Any, noise: Any, models: Any) -> None:
    """`noise` and `models` are of all the folder's pulsars."""
    from enterprise_franken._output import atomic_path
    from enterprise_franken._progress import progress
    from enterprise_franken.inference import file_name, likeliest_common
    from enterprise_franken.models import only
    from enterprise_franken.report import noise_tables, write_noise_index, write_noise_page

    for psr in progress(psrs, what="Drawing", unit="pulsar"):
        own = folder / file_name(psr.name)
        if psr.name in noise and noise[psr.name].converged and not (own / "index.html").exists():
            common = partial(likeliest_common, pta, psr.name)
            write_noise_page(own, psr, only(pta, [psr.name]), noise[psr.name], fixed=common)
    rows = [
        (
            name,
            f"{file_name(name)}/index.html",
            each.converged,
            min(each.ess.values(), default=None),
            max(each.rhat.values(), default=None),
        )
        for name, each in noise.items()
    ]
    write_noise_index(folder, rows)
    drawn = [each for each in noise.values() if each.samples.size]
    values = {name: each.quantiles(name).tolist() for each in drawn for name in each.param_names}
    converged = {name: each.converged for name, each in noise.items() if name in models}
    for name, text in noise_tables({name: models[name] for name in converged}, values, converged).items():
        with atomic_path(folder / name, force=True) as part:
            part.write_text(text, encoding="utf-8")


def _with_chosen_terms(
    options: dict[str, Any], psrs: list[Any], span: float, folder: Path, settings: Any, comm: Any
) -> tuple[dict[str, Any], Any]:
    """Return the options with the folder's model.toml among their files, and the settings to go on with."""
    from enterprise_franken.inference import MODEL, choose_model

    given, ours = options.get("noise_model", "published"), str(folder.absolute() / MODEL)
    if given == "basic":
        raise FrankenError("--choose writes a noise model, so it cannot go with -O noise_model=basic.")
    files = [
        each
        for each in (given if isinstance(given, list | tuple) else [given])
        if each not in (ours, "published")
    ]
    before = {key: value for key, value in options.items() if key != "noise_model"}
    before |= {"noise_model": files} if files else {}
    keywords = with_noise_file_read(before) | {"Tspan": span}
    described = {k: repr(v) for k, v in before.items()}
    written, seed = choose_model(psrs, keywords, described, folder, settings, comm)
    return before | ({"noise_model": [*files, ours]} if written else {}), replace(
        settings, seed=seed, resume=True
    )


def run(args: argparse.Namespace) -> int:
    from enterprise_franken.inference import MODEL, NoiseSettings, on_first_rank, run_noise, span_of, world
    from enterprise_franken.models import build_model, only

    folder, options, comm = Path(args.output), parse_options(args.option), world()
    settings = NoiseSettings(args.ess, args.seed, args.jobs, args.resume, args.max_minutes)
    if not (speaks := comm.Get_rank() == 0):
        warnings.simplefilter("ignore")
    stored, span = (
        stored_options(folder) if on_first_rank(comm, lambda: settings.open(folder)) else ({}, None)
    )
    options, (everyone, psrs) = stored | options, load_selected(args)
    span = options.pop("Tspan", None) or span_of(everyone, span)

    def model() -> Any:
        whole = build_model("curn", everyone, with_noise_file_read(options) | {"Tspan": span})
        return only(whole, [psr.name for psr in psrs])

    with on_device(args.device):
        try:
            if args.choose:
                with warnings.catch_warnings(action="ignore"):
                    model()  # to refuse a bad option before the long work
                options, settings = _with_chosen_terms(options, psrs, span, folder, settings, comm)
            pta, described = model(), {key: repr(value) for key, value in options.items()}
            pages = partial(_write_pages, folder, psrs, pta)
            noise = run_noise(pta, folder, settings, span, described, None, comm, finish=pages)
        except KeyboardInterrupt:
            if speaks:
                print("To continue, repeat the command with --resume.", file=sys.stderr)
            raise
    if speaks:
        words = [
            "franken",
            "detect",
            *args.pulsars,
            *selection_words(args),
            "--noise",
            args.output,
            "-o",
            "report/",
        ]
        print(f"{noise}\nWrote {args.output}. Its index.html links to each pulsar's page.")
        if args.choose:
            print(f"{folder / MODEL} has each pulsar's terms, and the evidence for each.")
        print("Next:", shlex.join(words) if noise.converged else "repeat the command with --resume.")
    return 0 if noise.converged else NOT_CONVERGED
