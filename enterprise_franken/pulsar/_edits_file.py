"""`edits.toml`, read and written. docs/formats.md describes it."""

import os
import re
import tomllib
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from enterprise_franken._errors import FrankenError
from enterprise_franken.pulsar._edit import Edit, nearest
from enterprise_franken.readers import read_text

FORMAT = "enterprise_franken.edits"
VERSION = 1
MAX_EDITS = 10_000
MAX_BYTES = 16 * 2**20

_HEADER = f"""\
# Edits to pulsar data. Nothing changes until you apply them:
#     franken combine old=psrs/ --edits edits.toml -o mended/
#
# action           "jump": an offset of free size, marginalised with each pulsar's timing model.
#                  "drift": likewise a ramp that starts at mjd[0] and stays level after mjd[1].
#                  "drop": leave the TOAs out.
# pulsars, dataset, telescopes, backends
#                  Which TOAs. A key that is left out means all.
# mjd, mhz         [from, until]: the first is included and the second is not. An open end is -inf or inf.
# chromatic_index  The jump or drift goes as (1400 MHz / frequency) to this power.
# apply            false keeps an edit in this file without making it.

format = "{FORMAT}"
version = {VERSION}
"""


def read_edits(path: str | os.PathLike[str]) -> list[Edit]:
    """Return a file's edits in order, with those that have `apply = false`."""
    text = read_text(Path(path).expanduser(), MAX_BYTES)
    try:
        top = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise FrankenError(f"The edits file {path} is not TOML: {error}.") from error
    version = top.get("version")
    if top.get("format") != FORMAT or type(version) is not int or version < 1:
        raise FrankenError(
            f'The edits file {path} must start with the lines format = "{FORMAT}" and version = {VERSION}.'
        )
    if version > VERSION:
        raise FrankenError(
            f"The edits file {path} has version {version}, but this release reads {VERSION}. "
            "Upgrade enterprise_franken."
        )
    for key in top.keys() - {"format", "version", "edit"}:
        raise FrankenError(f"The edits file {path} has the unknown key {key}. Start each edit with [[edit]].")
    tables = top.get("edit", [])
    if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        raise FrankenError(f"In {path}, start each edit with [[edit]], in double brackets.")
    if len(tables) > MAX_EDITS:
        raise FrankenError(f"{path} has {len(tables):,} edits, beyond the limit of {MAX_EDITS:,}.")
    return [_edit(table, f"Edit {number} of {path}") for number, table in enumerate(tables, start=1)]


def edits_text(edits: Iterable[Edit]) -> str:
    """Return the text of a file that `read_edits` reads back, under comments that explain its keys."""
    lines = [_HEADER]
    for edit in edits:
        stated = [f.name for f in fields(edit) if getattr(edit, f.name) != f.default or f.name == "apply"]
        lines += ["[[edit]]", *(f"{key} = {_toml(getattr(edit, key))}" for key in stated), ""]
    return "\n".join(lines)


def _edit(table: dict[str, Any], where: str) -> Edit:
    keys = [field.name for field in fields(Edit)]
    for key in table:
        if key not in keys:
            raise FrankenError(f"{where} has the unknown key {key}. {nearest(key, keys)}")
    if "action" not in table:
        raise FrankenError(f'{where} needs an action: "jump", "drift" or "drop".')
    try:
        return Edit(**table)
    except FrankenError as error:
        raise FrankenError(f"{where}: {error}") from None


def _toml(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str):
        # A byte of a file's name that is not UTF-8 has no place in TOML, even escaped.
        text = re.sub(r'["\\]', r"\\\g<0>", value.encode(errors="replace").decode())
        return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text) + '"'
    return str(value).lower()
