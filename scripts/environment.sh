# make_environment FOLDER REQUIREMENTS [OTHER_INPUT...] -- PACKAGE...
# Install the requirements, then the packages without their own dependencies, unless no input has changed.
make_environment() {
  local folder=$1 requirements=$2 inputs=()
  shift
  while [ "$1" != -- ]; do inputs+=("$1"); shift; done
  shift
  local stamp
  stamp=$({ pwd; echo "$@"; cat "${inputs[@]}"; } | cksum)
  if [ -x "$folder/bin/python" ] && [ "$(cat "$folder/stamp" 2>/dev/null)" = "$stamp" ]; then return; fi

  local python=${PYTHON:-python3}
  if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "Python 3.11 or newer is needed. Name one with PYTHON=..., as in PYTHON=python3.12." >&2
    return 1
  fi
  echo "Setting up $folder; the first time, this takes a minute or two." >&2
  # An environment that was moved, or whose interpreter is gone, cannot be mended in place.
  "$folder/bin/pip" --version >/dev/null 2>&1 || "$python" -m venv --clear "$folder"
  "$folder/bin/python" -m pip install -qq --requirement "$requirements" >&2
  "$folder/bin/python" -m pip install -qq --no-deps "$@" >&2
  echo "$stamp" >"$folder/stamp"
}
