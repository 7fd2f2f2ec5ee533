"""Timing a par/tim pair with tempo2. It ends its process on an error, so it gets one of its own."""

import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

from enterprise_franken._errors import FrankenError
from enterprise_franken._scratch import scratch_folder
from enterprise_franken.readers.partim._clock_gaps import account_for, covered
from enterprise_franken.readers.partim._files import INCLUDE, Files, include_target
from enterprise_franken.readers.partim._libstempo import Request, kept_objects
from enterprise_franken.readers.partim._par import Par, keyword, words_of
from enterprise_franken.readers.partim._tempo2_runtime import check_clock, clock_gaps, runtime_folder
from enterprise_franken.readers.partim._tim import Tim
from enterprise_franken.readers.partim._timing import Options, Timing

#: tempo2 would put these in the uncertainties, and they are noise values already.
_GLOBAL_NOISE = ("TNGLOBALEF", "TNGLOBALEQ")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_CLOCK_GAP = re.compile(r"no clock corrections available (?:for clock|from) (\S+)")
_CAUSE = re.compile(r".*(error|not found|unable|cannot|can't).*", re.IGNORECASE)


def time_with_tempo2(par: Par, tim: Tim, tim_path: Path, files: Files, options: Options) -> Timing:
    """Give tempo2 plain copies of the files: it reads its own dialect, but not every encoding."""
    with scratch_folder() as folder:
        copies, runtime = _copy(files, par.path, tim, folder), runtime_folder(folder / "runtime")
        # tempo2 knows CLK, but passes over PINT's name for it.
        clock = options.clk or par.word("CLK")
        check_clock(clock, runtime, par.path)
        lines = sum(text.count("\n") for text in files.texts.values())
        request = Request(copies[par.path.resolve()], copies[tim_path.resolve()], lines, clock, options)
        timing, log = _in_own_process(request, runtime)
        if timing is None:
            cause = " ".join(([found[0] for found in _CAUSE.finditer(log)] or [log])[-1].split())[-300:]
            raise FrankenError(
                f"tempo2 cannot read {par.path} with {tim_path}: {cause.rstrip('.!') or 'it crashed'}. "
                'Mend the files, or try timing_package="pint" (--timing-package pint).'
            )
        if options.keep:
            timing.attachments = kept_objects(request, runtime)
        rows = timing.arrays.pop("row")
        whole = len(rows) == len(tim.toas)
        gaps = (
            clock_gaps(runtime, timing.arrays["telescope"], timing.arrays["stoas"] / 86400, rows)
            if whole
            else {}
        )
    timing.ephemeris, timing.clock = options.ephem or par.word("EPHEM"), clock
    dropped = options.beyond_clock == "drop"
    notes, doubts = account_for(list(gaps.values()), tim, dropped=dropped)
    timing.notes += notes
    timing.doubts += doubts
    if gaps and dropped:
        timing.keep_rows(covered(list(gaps.values()), tim)[rows])
    if lacking := sorted({name for name in _CLOCK_GAP.findall(log) if name.upper() not in gaps}):
        timing.doubts.append(
            f"tempo2 has no clock correction from {', '.join(lacking)} for some TOAs, and went on without. "
            "Update its clock files, or give a folder of them with work_offline (--offline)"
        )
    if not whole:
        timing.doubts.append(
            f"libstempo returned {len(rows)} TOAs where the tim file uses {len(tim.toas)}. "
            'Comment the others out, or use timing_package="pint"'
        )
    return timing


def _in_own_process(request: Request, runtime: Path) -> tuple[Timing | None, str]:
    """The result, if tempo2 lived to give one, and all that it printed."""
    answer, paths = request.par.with_name("timing.pickle"), map(os.path.abspath, sys.path)
    done = subprocess.run(
        [sys.executable, "-m", Request.__module__],
        input=pickle.dumps((vars(request), answer)),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        cwd=answer.parent,
        env=os.environ | {"TEMPO2": str(runtime), "PYTHONPATH": os.pathsep.join(paths)},
        check=False,
    )
    timing = pickle.loads(answer.read_bytes()) if done.returncode == 0 and answer.exists() else None
    return timing, _COLOUR.sub("", done.stdout.decode(errors="replace"))


def _copy(files: Files, par: Path, tim: Tim, folder: Path) -> dict[Path, Path]:
    copies = {
        path.resolve(): folder / f"{index}.{'par' if path == par else 'tim'}"
        for index, path in enumerate(files.texts)
    }
    for path, text in files.texts.items():
        lines = []
        for number, line in enumerate(text.split("\n"), 1):
            if (path, number) in tim.like_comments:
                line = f" {line}"
            if path == par and any(keyword(word) in _GLOBAL_NOISE for word in words_of(line)[:1]):
                continue
            copy = copies.get(include_target(line, path).resolve()) if INCLUDE.match(line) else None
            # tempo2 finds flags by spaces alone.
            lines.append(f"INCLUDE {copy.name}" if copy else line.replace("\t", " "))
        copies[path.resolve()].write_text("\n".join(lines) + "\n", encoding="ascii", errors="replace")
    return copies
