# Sourced by scripts/test, after environment.sh. The last three functions each install what the
# tests of one platform need, once, and then start Python with the arguments that they are given.
python_version=3.11

refuse() {
    echo "$*" >&2
    exit 1
}

install_debian_packages() {
    local missing=() package
    command -v dpkg-query >/dev/null && [ "$(uname -m)" = x86_64 ] ||
        refuse "The tests of other platforms need Debian, or a system like it, on x86-64."
    for package in "$@"; do
        dpkg-query --show --showformat '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    [ "$(id -u)" = 0 ] ||
        refuse "Some packages are missing, and only root can install them. Run" \
            "\"sudo apt-get install --no-install-recommends ${missing[*]}\", and then try again."
    echo "Installing the Debian packages ${missing[*]}; this is done once." >&2
    apt-get update -qq >&2
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" >&2
}

# install_python FOLDER CONDA_PLATFORM [PACKAGE...]
install_python() {
    [ ! -e "$1/installed" ] || return 0
    command -v micromamba >/dev/null ||
        refuse "micromamba is needed to fetch a Python for $2. Install it, and put it on the PATH."
    echo "Installing Python for $2 into $1; this is done once." >&2
    rm -rf "$1"
    micromamba create --quiet --yes --prefix "$1" --platform "$2" \
        --override-channels --channel conda-forge "python=$python_version" "${@:3}" >&2
    touch "$1/installed"
}

# install_libraries FOLDER [ARGUMENT OF PIP...]
install_libraries() {
    local wanted="$root $(cksum <"$root/pyproject.toml") ${*:2}"
    [ "$(cat "$1/installed" 2>/dev/null)" != "$wanted" ] || return 0
    echo "Installing mcsim and its libraries into $1; this is done once." >&2
    rm -rf "$1"
    "$(find_python)" -m venv "$home/installer" >&2
    "$home/installer/bin/python" -m pip install --quiet --target "$1" --no-compile \
        --python-version "$python_version" --only-binary :all: "$root[test]" "${@:2}" >&2
    # The tests must import the working copy of mcsim. Only its metadata stays here.
    rm -r "$1/mcsim"
    echo "$wanted" >"$1/installed"
}

test_on_windows() {
    home=$root/.venv-windows
    install_debian_packages wine wine64 binutils
    install_python "$home/python" win-64
    # pip judges the conditions of a requirement by this machine, so it would leave these out.
    install_libraries "$home/python/Lib/site-packages" --platform win_amd64 colorama filelock tzdata
    echo "Z:$root" >"$home/python/Lib/site-packages/mcsim.pth"
    # NumPy needs functions that only Microsoft's C library has, which came with Python. The other
    # two overrides keep Wine from offering to download .NET and a browser.
    export WINEPREFIX=$home/wine WINEDEBUG=-all WINEDLLOVERRIDES="ucrtbase=n,b;mscoree=;mshtml="
    if [ ! -e "$WINEPREFIX/installed" ]; then
        wine winecfg -v win10 >&2
        # Libraries that are written in Rust draw random bytes from a DLL that Wine 8 lacks. This one
        # passes their calls on to an older function of Windows that does the same.
        local dll=$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll
        printf 'EXPORTS\nProcessPrng = advapi32.SystemFunction036\n' >"$home/random.def"
        [ -e "$dll" ] || ld -m i386pep --shared --entry 0 "$home/random.def" -o "$dll"
        touch "$WINEPREFIX/installed"
    fi
    # Some tests make a Rust library panic, and under Wine its backtrace would take many minutes.
    unset RUST_BACKTRACE
    # Matplotlib would choose Tk, which does not find its own files under Wine.
    export MPLBACKEND=agg
    # Under Wine, Python cannot start if its output is redirected to a file, but a pipe will do.
    wine "$home/python/python.exe" "$@" </dev/null 2>&1 | cat
}

test_on_arm() {
    home=$root/.venv-arm
    install_debian_packages qemu-user libc6-arm64-cross
    install_python "$home/python" linux-aarch64 libstdcxx
    local libraries=$home/python/lib/python$python_version/site-packages
    install_libraries "$libraries" --platform={manylinux2014,manylinux_2_{24..36}}_aarch64
    echo "$root" >"$libraries/mcsim.pth"
    # Linux cannot start an ARM program by itself, so the Python that the tests and the compiler
    # start must be this script. QEMU's option -0 makes it Python's `sys.executable`.
    cat >"$home/python/bin/python-in-qemu" <<'END'
#!/bin/sh
exec qemu-aarch64 -cpu neoverse-n1 -L /usr/aarch64-linux-gnu -0 "$0" "${0%-in-qemu}" "$@"
END
    chmod +x "$home/python/bin/python-in-qemu"
    # LLVM would otherwise read the name of the real processor.
    export NUMBA_CPU_NAME=neoverse-n1
    # QEMU is too slow for the whole suite. These tests are run unless the arguments name others.
    [[ $* == *tests/* ]] || set -- "$@" \
        tests/kernels/test_kernels.py::test_{elementary_functions_match_numpy,rows_survive_the_lanes} \
        tests/kernels/test_kernels.py::test_{step_down_inverts_step_up,lanes_are_sorted_at_every_length} \
        tests/estimators/test_ma1.py::test_{ml_matches_a_dense_likelihood,one_step_is_the_textbook_step} \
        tests/test_streams.py::test_series_from_uniform_draws_are_those_of_release_1_1 \
        tests/test_releases.py::test_an_unfinished_folder_opens_and_is_finished_by_the_other_shard \
        'tests/test_releases.py::test_a_folder_extends_to_the_results_of_a_fresh_run[release-1.2/almost-zero-'{rows,sums}']'
    "$home/python/bin/python-in-qemu" "$@"
}

test_for_mac() {
    set_up test
    "$bin/python" "$@" --dist load -rP --every-kernel tests/kernels/test_macos.py
}
