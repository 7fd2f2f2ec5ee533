#!/usr/bin/env bash
# Make .venv and install this package into it with the given extras: scripts/setup.sh pint,mpi
#
# enterprise needs scikit-sparse, which has no wheel and compiles against SuiteSparse. On Debian and
# its relatives SuiteSparse is installed, or without root unpacked into .venv. Elsewhere this prints
# the command that installs it.
set -euo pipefail
cd "$(dirname "$0")/.."
extras=${1:?name the extras, such as pint}
python=${PYTHON:-python3}
venv=$PWD/.venv
native=$venv/native

fail() { printf '%s\n' "$@" >&2; exit 1; }
have() { command -v "$1" >/dev/null 2>&1; }

find_suitesparse() {
  local prefix folder
  for prefix in "${CONDA_PREFIX:-/usr}" /usr /usr/local /opt/homebrew /opt/local "$native/usr"; do
    for folder in "$prefix/include/suitesparse" "$prefix/include"; do
      if [ -f "$folder/cholmod.h" ]; then
        suitesparse=$prefix
        export SUITESPARSE_INCLUDE_DIR=$folder
        return 0
      fi
    done
  done
  return 1
}

# Download Debian packages and the dependencies that are missing, and unpack them into $native.
unpack() {
  local apt=$native/apt archive library
  mkdir -p "$apt/lists/partial" "$apt/cache/archives/partial"
  local options=(-qq -o "Dir::State::lists=$apt/lists" -o "Dir::Cache=$apt/cache" -o Debug::NoLocking=1)
  apt-get "${options[@]}" update 2>"$apt/log" || fail "$(cat "$apt/log")"
  apt-get "${options[@]}" install --yes --download-only --no-install-recommends "$@"
  for archive in "$apt"/cache/archives/*.deb; do dpkg -x "$archive" "$native"; done
  rm -rf "$apt"
  # SuiteSparse looks for BLAS and LAPACK beside itself, where an installation would have linked them.
  for library in "$native"/usr/lib/*/openblas-pthread/*.so.[0-9]; do
    [ ! -e "$library" ] || ln -sf "$library" "$(dirname "$library")/.."
  done
}

advice() {
  if have brew; then echo "brew install suite-sparse"
  elif have dnf; then echo "sudo dnf install suitesparse-devel gcc-c++ python3-devel"
  elif have pacman; then echo "sudo pacman -S suitesparse base-devel"
  elif have zypper; then echo "sudo zypper install suitesparse-devel gcc-c++ python3-devel"
  else echo "conda install -c conda-forge suitesparse cxx-compiler"
  fi
}

"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
  fail "This needs Python 3.11 or later. Name one like this: make demo PYTHON=python3.11"
version=$("$python" -c 'import sysconfig; print(sysconfig.get_python_version())')
headers=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')

missing=()
# Debian's SuiteSparse would otherwise run on the slow reference BLAS.
find_suitesparse || missing+=(libsuitesparse-dev libopenblas0-pthread)
[ -f "$headers/Python.h" ] || [ -f "$native/usr/include/python$version/Python.h" ] || missing+=("libpython$version-dev")
[ -x "$venv/bin/pip" ] || "$python" -c 'import ensurepip' 2>/dev/null || missing+=("python$version-venv" python3-pip-whl)
have c++ || missing+=(g++)

if [ ${#missing[@]} -gt 0 ]; then
  have apt-get || fail "SuiteSparse or a build tool is missing. Run this, and then make again:" "    $(advice)"
  if [ "$(id -u)" = 0 ]; then
    echo "Installing ${missing[*]}"
    apt-get -qq update
    DEBIAN_FRONTEND=noninteractive apt-get -qq install --yes --no-install-recommends "${missing[@]}" >/dev/null
  else
    have c++ || fail "A compiler is missing. Run this, and then make again:" "    sudo apt-get install g++"
    echo "Unpacking ${missing[*]} into .venv"
    unpack "${missing[@]}"
  fi
  find_suitesparse
fi

if [ ! -x "$venv/bin/pip" ]; then
  if "$python" -c 'import ensurepip' 2>/dev/null; then
    "$python" -m venv "$venv"
  else
    "$python" -m venv --without-pip "$venv"
    wheel=$(find "$native/usr/share/python-wheels" /usr/share/python-wheels -name 'pip-*.whl' 2>/dev/null | head -n 1 || true)
    "$venv/bin/python" "$wheel/pip" install --quiet "$wheel"
  fi
fi
pip=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check)

if ! "$venv/bin/python" -c 'import sksparse.cholmod' 2>/dev/null; then
  echo "Building scikit-sparse"
  flags=()
  if [ -d "$native" ]; then
    # An old-style run path also holds for the libraries that SuiteSparse itself loads.
    libraries=$native/usr/lib/$(c++ -dumpmachine)
    flags=("SUITESPARSE_LIBRARY_DIR=$libraries"
      "CPATH=$native/usr/include/python$version:$native/usr/include"
      "LDFLAGS=-Wl,--disable-new-dtags '-Wl,-rpath,$libraries'")
  elif [ "$suitesparse" != /usr ]; then
    flags=("SUITESPARSE_LIBRARY_DIR=$suitesparse/lib" "LDFLAGS='-Wl,-rpath,$suitesparse/lib'")
  fi
  # A cached wheel may have been built against another SuiteSparse.
  env ${flags[@]+"${flags[@]}"} "${pip[@]}" --no-cache-dir --no-deps --force-reinstall 'scikit-sparse<0.5'
fi

echo "Installing enterprise_franken[$extras]"
"${pip[@]}" --editable ".[$extras]"
"$venv/bin/python" -c 'import sksparse.cholmod'
