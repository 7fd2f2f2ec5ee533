#!/usr/bin/env bash
# Install tempo2 from conda-forge, and libstempo built against it, into one folder: scripts/tempo2.sh FOLDER
#
# libstempo stays off .venv's path, where it would become the default timing package.
set -euo pipefail
cd "$(dirname "$0")/.."
prefix=$(mkdir -p "$(dirname "${1:?name the folder}")" && cd "$(dirname "$1")" && pwd)/$(basename "$1")

if [ ! -x "$prefix/bin/tempo2" ]; then
  conda=$(command -v micromamba || command -v mamba || command -v conda) ||
    { echo "tempo2 comes from conda-forge. Install micromamba, mamba or conda, and make again." >&2; exit 1; }
  echo "Installing tempo2"
  "$conda" create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge tempo2=2025.02.1
fi

echo "Building libstempo"
# A cached wheel may have been built against another tempo2.
TEMPO2=$prefix/share/tempo2 TEMPO2_PREFIX=$prefix CFLAGS=-O0 CXXFLAGS=-O0 \
  .venv/bin/python -m pip install --quiet --disable-pip-version-check --no-cache-dir --no-deps --upgrade \
  --target "$prefix/python" libstempo
TEMPO2=$prefix/share/tempo2 PYTHONPATH=$prefix/python .venv/bin/python -c 'import libstempo'
