"""Timing a par/tim pair with tempo2, through libstempo."""

import tempfile
from pathlib import Path

from enterprise_franken._errors import FrankenError
from enterprise_franken.readers.partim._files import INCLUDE, Files, include_target
from enterprise_franken.readers.partim._par import Par
from enterprise_franken.readers.partim._tim import Tim
from enterprise_franken.readers.partim._timing import Options, Timing


def time_with_tempo2(par: Par, tim: Tim, tim_path: Path, files: Files, options: Options) -> Timing:
    """Give tempo2 plain copies of the files: it reads its own dialect, but not every encoding."""
    with tempfile.TemporaryDirectory(prefix="franken-") as folder:
        copies = _copy(files, par.path, Path(folder))
        try:
            import libstempo
            from enterprise.pulsar import Tempo2Pulsar

            timed = libstempo.tempopulsar(
                str(copies[par.path.resolve()]),
                str(copies[tim_path.resolve()]),
                maxobs=sum(text.count("\n") for text in files.texts.values()) + 100,
                ephem=options.ephem,
                clk=options.clk,
            )
            psr = Tempo2Pulsar(timed, sort=False, drop_t2pulsar=not options.keep, planets=options.planets)
        except Exception as error:
            raise FrankenError(
                f'tempo2 cannot read {par.path} with {tim_path}: {error}. Try timing_package="pint".'
            ) from error
    timing = Timing.of(psr, dict(psr.flags), options)
    timing.ephemeris = options.ephem or par.word("EPHEM")
    timing.clock = options.clk or par.word("CLK")
    if len(psr.toas) != len(tim.toas):
        timing.doubts.append(
            f"libstempo returned {len(psr.toas)} TOAs where the tim file uses {len(tim.toas)}: it keeps "
            'those that tempo2 marks as deleted. Comment them out, or use timing_package="pint"'
        )
    return timing


def _copy(files: Files, par: Path, folder: Path) -> dict[Path, Path]:
    copies = {
        path.resolve(): folder / f"{index}.{'par' if path == par else 'tim'}"
        for index, path in enumerate(files.texts)
    }
    for path, text in files.texts.items():
        lines = []
        for line in text.split("\n"):
            copy = copies.get(include_target(line, path).resolve()) if INCLUDE.match(line) else None
            # tempo2 finds flags by spaces alone.
            lines.append(f"INCLUDE {copy.name}" if copy else line.replace("\t", " "))
        copies[path.resolve()].write_text("\n".join(lines) + "\n", encoding="ascii", errors="replace")
    return copies
