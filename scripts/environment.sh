# Sourced by the other scripts: makes .venv with the tested versions, once, and puts it on the PATH.

repository=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

is_supported() {
    "$1" -c 'import sys; sys.exit(not (3, 10) <= sys.version_info[:2] <= (3, 14))' 2>/dev/null
}

# PYTHON chooses. Otherwise an environment that works is kept, and then comes the system's own Python.
supported_python() {
    local candidate candidates=("$repository/.venv/bin/python" python3 python3.{14,13,12,11,10})
    [[ -z ${PYTHON:-} ]] || candidates=("$PYTHON")
    for candidate in "${candidates[@]}"; do
        if is_supported "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    cat >&2 <<END
dgtp-launch needs Python 3.10 to 3.14.
Found: $("${PYTHON:-python3}" --version 2>/dev/null || echo "no ${PYTHON:-python3}"). Get one, for example with
    uv python install 3.13      or      conda create -n dgtp python=3.13
and name it:  PYTHON=/path/to/python3.13 $0
END
    return 2
}

minor_version() {
    "$1" -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null
}

# An upgrade of the system can take away the Python for which the environment was made.
suits() {
    local venv=$1 version
    version=$(minor_version "$venv/bin/python") && [[ -d $venv/lib/python$version ]] &&
        [[ -z ${PYTHON:-} || $(minor_version "$PYTHON") == "$version" ]]
}

make_environment() {
    local venv=$1 python
    python=$(supported_python) || exit
    # The interpreter behind it, since this one may be inside the folder that is about to be cleared.
    python=$("$python" -c 'import os, sys; print(os.path.realpath(sys._base_executable))')
    if ! "$python" -c 'import ensurepip' 2>/dev/null || ! "$python" -m venv --clear "$venv" >&2; then
        echo "$python cannot make an environment. On Debian and Ubuntu, install python3-venv." >&2
        exit 1
    fi
}

# With "[dev]", the test tools are installed too, and with "[dev,text]" what the slow tests need.
use_environment() {
    local extras=${1:-[pyg]} venv=$repository/.venv stamp
    stamp=$(cat "$repository/pyproject.toml" "$repository/constraints.txt" <(echo "$repository") | cksum)
    local enough=(-e "$stamp$extras" -e "${stamp}[dev,text]")
    [[ $extras == "[dev,text]" ]] || enough+=(-e "${stamp}[dev]")
    if ! suits "$venv" || ! grep -qxF "${enough[@]}" "$venv/installed" 2>/dev/null; then
        if [[ ! -w $venv && ( -e $venv || ! -w $repository ) ]]; then
            echo "Cannot set up $venv, since it is read-only. Copy the clone, or install it into an" \
                "environment of your own: pip install ${repository@Q}" >&2
            exit 1
        fi
        if ! suits "$venv" || ! "$venv/bin/python" -c 'import pip' 2>/dev/null; then
            make_environment "$venv"
        fi
        echo "Setting up $venv. This takes a few minutes, once." >&2
        if ! (cd "$repository" && "$venv/bin/python" -m pip install -c constraints.txt -e ".$extras") \
            >"$venv/install.log" 2>&1 </dev/null; then
            tail -n 15 "$venv/install.log" >&2
            echo "pip failed; its whole output is in $venv/install.log. Mend that and run $0 again." >&2
            exit 1
        fi
        echo "$stamp$extras" >"$venv/installed"
    fi
    export PATH=$venv/bin:$PATH
}
