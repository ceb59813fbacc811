#!/usr/bin/env bash
# Install whatever is missing, and build .venv. Run it again after any interruption.
# PYTHON=/path/to/python names the interpreter that has GNU Radio, if it is not found by itself.
set -euo pipefail
cd "$(dirname "$0")/.."

readonly VENV=.venv STAMP=.venv/.installed
readonly APT_PACKAGES=(gnuradio python3-venv libiio0 git)
readonly RADIOCONDA="Install radioconda (https://github.com/radioconda/radioconda-installer), \
activate it, and run this again. The fast backend needs no GNU Radio: for that alone, \
'pip install .' will do."

say() { echo "setup: $*" >&2; }
fail() { say "$*"; exit 1; }

# A venv holds absolute paths, so moving the checkout counts as a change.
state() { echo "$PWD $(cat pyproject.toml scripts/setup.sh | cksum)"; }

# GNU Radio is not a pip package, and the python3 on PATH is often not the one that has it.
find_python() {
    local candidates=("${CONDA_PREFIX:-$HOME/radioconda}/bin/python" /usr/bin/python3 python3)
    [[ -z ${PYTHON:-} ]] || candidates=("$PYTHON")
    for python in "${candidates[@]}"; do
        if "$python" -s -c 'import sys, gnuradio.gr; sys.exit(sys.version_info < (3, 11))' \
            &>/dev/null; then
            return 0
        fi
    done
    return 1
}

install_system_packages() {
    command -v apt-get >/dev/null || return 0
    local package missing=() as_root=()
    for package in "${APT_PACKAGES[@]}"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if (($(id -u))); then
        command -v sudo >/dev/null ||
            fail "As root, run: apt-get install --no-install-recommends ${missing[*]}"
        as_root=(sudo)
    fi
    say "Installing ${missing[*]} with apt${as_root[*]:+, through sudo, which may ask for your password}."
    as_root+=(env DEBIAN_FRONTEND=noninteractive)
    [[ -z $(dpkg --audit 2>/dev/null) ]] || "${as_root[@]}" dpkg --configure -a
    "${as_root[@]}" apt-get update -qq || say "Some of apt's lists could not be updated."
    "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}" ||
        fail "apt could not install ${missing[*]}. Put right what it says above, and run this again."
}

venv_is_sound() {
    [[ -x $VENV/bin/pip ]] && "$VENV/bin/pip" --version &>/dev/null &&
        "$VENV/bin/python" -c 'import gnuradio' &>/dev/null
}

make_venv() {
    say "Making $VENV from $python."
    "$python" -m venv --clear --system-site-packages "$VENV" ||
        fail "$python could not make a venv. Put right what it says above, and run this again."
}

install_python_packages() {
    say "Installing airfl and its Python packages. PyTorch is large, so this may take minutes."
    "$VENV/bin/python" -m pip install --quiet --disable-pip-version-check --editable '.[test]' ||
        fail "pip failed. Check the network and the free disk space, and run this again."
}

imports_work() {
    "$VENV/bin/python" -c 'import cvxpy, gnuradio.blocks, matplotlib.figure, torchvision, zmq'
}

if [[ -x $VENV/bin/airfl && $(cat "$STAMP" 2>/dev/null) == "$(state)" ]] &&
    "$VENV/bin/python" -c 'import gnuradio' &>/dev/null; then
    exit 0
fi

rm -f "$STAMP"
if ! find_python; then
    [[ -z ${PYTHON:-} ]] || fail "PYTHON=$PYTHON is no Python 3.11 or later with GNU Radio. $RADIOCONDA"
    install_system_packages
    find_python || fail "Found no Python 3.11 or later with GNU Radio 3.10. $RADIOCONDA"
elif [[ $python == /usr/bin/python3 ]]; then
    install_system_packages
fi

venv_is_sound || make_venv
install_python_packages
if ! imports_work 2>/dev/null; then
    say "$VENV is damaged, perhaps by an interrupted install."
    make_venv
    install_python_packages
    imports_work || fail "The packages were installed, but they cannot be imported: see above."
fi
state >"$STAMP"
say "Ready: $VENV/bin/airfl"
