# Sourced by the other scripts. `set_up [EXTRA [PIN...]]` makes $venv and installs mcsim into it, once.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv
bin=$venv/bin

find_python() {
    for name in ${PYTHON:+"$PYTHON"} python3 python3.11 python3.12 python3.13 python3.14 python; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
    echo "mcsim needs Python 3.11 or later. Install it, or name it in PYTHON." >&2
    return 1
}

set_up() {
    local extra=${1:-} python
    local stamp=$venv/installed-${extra:-plain}
    local wanted="$root $(cksum <"$root/pyproject.toml")"
    if [ -x "$bin/python" ] && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]; then
        return
    fi
    echo "Installing mcsim and its libraries into $venv; this is done once." >&2
    if ! "$bin/python" -m pip --version >/dev/null 2>&1; then
        python=$(find_python)
        "$python" -m venv "$venv" >&2
    fi
    "$bin/python" -m pip install --quiet --editable "$root${extra:+[$extra]}" "${@:2}" >&2
    "$bin/python" -m compileall -q "$root/mcsim" >&2  # as pip does for an ordinary install
    echo "$wanted" >"$stamp"
}
