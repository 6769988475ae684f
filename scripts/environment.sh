# Sourced by the other scripts: makes .venv with the tested versions, once, and puts it on the PATH.

repository=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

supported_python() {
    local candidate candidates=(python3.11 python3.10 python3)
    [[ -z ${PYTHON:-} ]] || candidates=("$PYTHON")
    for candidate in "${candidates[@]}"; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info[:2] not in ((3, 10), (3, 11)))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    cat >&2 <<END
dgtp-launch needs Python 3.10 or 3.11, because DGL 1.1.3 has no wheel for a later one.
Found: $("$candidate" --version 2>&1 || echo "no Python"). Get one, for example with
    uv python install 3.11      or      conda create -n dgtp python=3.11
and name it:  PYTHON=/path/to/python3.11 $0
END
    return 2
}

# With "[dev]", the test tools are installed too.
use_environment() {
    local extras=${1:-} venv=$repository/.venv python stamp
    stamp=$(cat "$repository/pyproject.toml" "$repository/constraints.txt" <(echo "$repository") | cksum)
    if ! grep -qxF -e "$stamp$extras" -e "${stamp}[dev]" "$venv/installed" 2>/dev/null; then
        python=$(supported_python) || exit
        echo "Setting up $venv. This takes a few minutes, once." >&2
        if ! "$python" -m venv "$venv" >&2; then
            echo "Python cannot make an environment. On Debian and Ubuntu, install python3-venv." >&2
            exit 1
        fi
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
