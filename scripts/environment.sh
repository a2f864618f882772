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

# The peers for benchmarks, of which pyprob is also a real controller for tests, and sbibm for its reference draws.
# The pins of those two are stale.
make_peers() {
  make_environment .venv-peers scripts/benchmarks/requirements.txt -- pyprob==1.5.0 sbibm==1.1.0
}

# emcee, dynesty, pocoMC and particles. They are apart from the other peers because no test needs them, and because
# particles needs NumPy 1.
make_samplers() {
  make_environment .venv-samplers scripts/benchmarks/requirements-samplers.txt -- particles==0.4
}

# What the simulators in other languages need. Installed where apt can be used without a password, and else named.
need_system_packages() {
  local missing=() pair
  for pair in c++:g++ gfortran:gfortran make:make cmake:cmake flatc:flatbuffers-compiler node:nodejs npm:npm \
    Rscript:r-base-core ngspice:ngspice; do
    command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
  done
  for pair in zmq.h:libzmq3-dev flatbuffers/flatbuffers.h:libflatbuffers-dev; do
    echo "#include <${pair%:*}>" | c++ -E -x c++ - >/dev/null 2>&1 || missing+=("${pair#*:}")
  done
  if [ ${#missing[@]} -gt 0 ]; then
    local as_root=(env DEBIAN_FRONTEND=noninteractive)
    [ "$(id -u)" = 0 ] || as_root=(sudo --non-interactive "${as_root[@]}")
    echo "Installing ${missing[*]}." >&2
    if ! { "${as_root[@]}" apt-get update -qq && "${as_root[@]}" apt-get install -qq --yes "${missing[@]}"; } >&2; then
      echo "Install these system packages, given by their Debian names, and run this again: ${missing[*]}" >&2
      return 1
    fi
  fi
  local js=simulators/gaussian_js
  [ $js/node_modules/.package-lock.json -nt $js/package-lock.json ] || npm ci --prefix $js --silent --no-audit >&2
}
