# What the scripts that test other builds share. They read this from the checkout's root.

unset PYTHONPATH
# A process for each core, so one thread in each, except where a test asks for more.
export OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive
export PIP_ROOT_USER_ACTION=ignore PIP_DISABLE_PIP_VERSION_CHECK=1

# Stop unless the program $1 is on the path. $2 says where to get it.
require() {
  command -v "$1" >/dev/null || { echo "This needs $1. $2" >&2 && exit 1; }
}

# Make the folder $1 hold the packages from conda-forge that follow, unless it exists.
from_conda_forge() {
  [ -d "$1" ] && return
  require micromamba "Install it, as its manual says."
  micromamba create --quiet --yes --override-channels --channel conda-forge --prefix "$@"
}

# Go to a copy of the checkout, which is removed at exit, so that builds do not mix.
enter_scratch_copy() {
  scratch=$(mktemp -d)
  trap 'rm -rf "$scratch"' EXIT
  git ls-files -z --cached --others --exclude-standard |
    tar --null --files-from=- --ignore-failed-read -c | tar -x -C "$scratch"
  cd "$scratch"
}

# Build a copy with the Python $1, and test it. The other arguments go to pytest.
build_and_test() {
  enter_scratch_copy
  BRANCHFILTER_WERROR=1 "$1" -m pip install --quiet --no-deps --no-build-isolation --editable .
  "$1" -c "import branchfilter; branchfilter.show_versions()"
  "$1" -m pytest -n auto --maxprocesses 4 "${@:2}"
}
