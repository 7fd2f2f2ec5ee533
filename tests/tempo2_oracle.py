"""What the real tempo2 makes of a par/tim pair, through libstempo alone: none of our code is involved.

Run as a script, it answers one request for each line of its input. tempo2 keeps state between pulsars and
exits on an error, so each request gets a forked process.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]


def installation():
    """The folder that `make tempo2` fills, or None."""
    prefix = Path(os.environ.get("FRANKEN_TEMPO2", ROOT / ".venv" / "tempo2"))
    return prefix if (prefix / "python" / "libstempo").is_dir() else None


def runtime(folder, clocks, *, keep="*"):
    """Make a $TEMPO2 in `folder`, with the clock files in `clocks` beside those of its own that match."""
    shipped = installation() / "share" / "tempo2"
    (folder / "clock").mkdir(parents=True)
    for part in shipped.iterdir():
        if part.name != "clock":
            (folder / part.name).symlink_to(part)
    own = [path for pattern in keep.split() for path in (shipped / "clock").glob(pattern)]
    for name, path in {path.name: path for path in (*own, *clocks.glob("*.clk"))}.items():
        (folder / "clock" / name).symlink_to(path.resolve())
    return folder


class Tempo2:
    def __init__(self, runtime):
        env = os.environ | {"TEMPO2": str(runtime), "PYTHONPATH": str(installation() / "python")}
        self.process = subprocess.Popen(
            [sys.executable, __file__], env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.communicate()

    def time(self, par, tim, output, **options):
        """Return `residuals` and `toaerrs` in s, `design` and `names`, for the TOAs in use in file order."""
        print(json.dumps([str(par), str(tim), str(output), options]), file=self.process.stdin, flush=True)
        if self.process.stdout.readline().strip() != "0":
            raise RuntimeError(f"tempo2 failed on {par}:\n{Path(f'{output}.log').read_text()[-2000:]}")
        with np.load(output) as stored:
            return dict(stored)


def column_space(design, errors):
    weighted = design / errors[:, None]
    norms = np.linalg.norm(weighted, axis=0)
    basis, values, _ = np.linalg.svd(weighted[:, norms > 0] / norms[norms > 0], full_matrices=False)
    return basis[:, values > 1e-11 * values[0]]


def compare(residuals, design, tempo2):
    """Fit each package's timing model out of its residuals.

    Returns the weighted rms of their difference in ns, the two ranks, and the two chi-squareds.
    """
    errors = tempo2["toaerrs"]
    spaces = column_space(design, errors), column_space(tempo2["design"], errors)
    whitened = residuals / errors, tempo2["residuals"] / errors
    ours, theirs = (data - space @ (space.T @ data) for data, space in zip(whitened, spaces, strict=True))
    difference = 1e9 * np.linalg.norm(ours - theirs) / np.linalg.norm(1 / errors)
    return difference, tuple(space.shape[1] for space in spaces), (ours @ ours, theirs @ theirs)


def _answer(par, tim, output, options):
    import libstempo

    lines = Path(tim).read_bytes().count(b"\n")
    psr = libstempo.tempopulsar(par, tim, maxobs=options.pop("maxobs", lines + 100), warnings=True, **options)
    used = psr.deleted == 0
    np.savez(
        output,
        residuals=np.double(psr.residuals(updatebats=False))[used],
        toaerrs=1e-6 * psr.toaerrs[used],
        design=psr.designmatrix(updatebats=False)[used],
        names=["Offset", *psr.pars()],
    )


def _serve():
    import libstempo  # noqa: F401

    for line in sys.stdin:
        request = json.loads(line)
        if not (child := os.fork()):
            log = os.open(f"{request[2]}.log", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
            os.dup2(log, 1)
            os.dup2(log, 2)
            _answer(*request)
            sys.stdout.flush()
            os._exit(0)
        print(os.waitpid(child, 0)[1], flush=True)


if __name__ == "__main__":
    _serve()
