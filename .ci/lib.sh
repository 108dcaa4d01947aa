# shellcheck shell=bash
# What the scripts in this folder share. They need Debian, and root or sudo to install anything.

export CI=true ORT_DISABLE_TELEMETRY=1 PATH="$PATH:/usr/sbin" PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore

as_root() {
  if ((EUID == 0)); then
    "$@"
  else
    sudo --preserve-env env PATH="$PATH" "$@"
  fi
}

apt_install() {
  as_root apt-get update -qq
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

# Installs whichever is missing. Each argument is a command, or COMMAND:PACKAGE where the names differ.
need_tools() {
  local tool missing=()
  for tool in "$@"; do
    command -v "${tool%%:*}" >/dev/null || missing+=("${tool##*:}")
  done
  ((${#missing[@]} == 0)) || apt_install "${missing[@]}"
}

need_venv_module() {
  python3 -c 'import ensurepip' 2>/dev/null || apt_install python3-venv
}

# Sets `python` to an interpreter that has Surefix and its dev extra: SUREFIX_PYTHON, or else the project's .venv.
need_dev_python() {
  python=${SUREFIX_PYTHON:-$PWD/.venv/bin/python}
  if [[ -z ${SUREFIX_PYTHON:-} ]] && ! "$python" -c 'import pytest, surefix_export' 2>/dev/null; then
    need_tools make python3
    need_venv_module
    make .venv/dev.stamp
  fi
}

# The folder in which installs are kept from one run to the next.
peers_cache() {
  realpath --canonicalize-missing "${SUREFIX_PEERS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/surefix-peers}"
}

# The address from which this machine takes Debian's own packages.
debian_mirror() {
  # shellcheck disable=SC2016  # apt expands the field, not the shell
  apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p
}

# Runs `INSTALLER FOLDER` unless it has finished there before. An interrupted install starts again.
install_once() {
  local installer=$1 folder=$2
  [[ ! -e $folder/installed ]] || return 0
  echo "Installing into $folder"
  as_root rm -rf "$folder"
  mkdir -p "$folder"
  "$installer" "$folder"
  touch "$folder/installed"
}

# Unpacks these comma-separated packages of Debian trixie, with all that they need, into FOLDER/root.
# Any further arguments go to mmdebstrap.
unpack_trixie() {
  local folder=$1 packages=$2 mirror
  need_tools mmdebstrap
  [[ -n $(debian_mirror) ]] || as_root apt-get update -qq
  mirror=$(debian_mirror)
  [[ -n $mirror ]] || { echo "apt has no Debian source, so trixie's packages cannot be fetched." >&2; exit 1; }
  as_root mmdebstrap --quiet --variant=extract --include="$packages" "${@:3}" \
    --keyring=/usr/share/keyrings/debian-archive-keyring.gpg trixie "$folder/root" "$mirror"
}

# Runs one file of checks in a network namespace that has loopback alone, with SUREFIX_PEER naming the install.
check() {
  local file=$1 folder=$2
  # shellcheck disable=SC2016  # the inner shell expands its arguments
  as_root env SUREFIX_PEER="$folder" unshare --net sh -c 'ip link set lo up && exec "$@"' sh \
    "$python" -m pytest -p no:cacheprovider --verbose "$file"
}
