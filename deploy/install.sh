#!/bin/sh
# Installs or upgrades Packmule as a service, on Raspberry Pi OS or Debian. docs/install.md has more.
set -eu
umask 022
PATH=/usr/sbin:/usr/bin:/sbin:/bin

usage="usage: sudo $0 [INVITE | --gateway] [--user NAME]
  INVITE       join a fleet, as the device or edge gateway that this file is for
  --gateway    start a new fleet, with this host as its gateway
  --user NAME  let this user send files; whoever ran sudo is let anyway
With neither of the first two, it upgrades the node that is here."

here=$(dirname "$(readlink -f "$0")")
top=/opt/packmule
state=/var/lib/packmule

fail() {
    printf 'install.sh: %s\n' "$1" >&2
    exit 1
}

switch_to() {
    ln -sfn "${1##*/}" $top/current.new
    mv -T $top/current.new $top/current
}

invite='' found='' users=${SUDO_USER:-}
while [ $# -gt 0 ]; do
    case $1 in
    --gateway) found=yes ;;
    --user)
        id -- "${2:-}" >/dev/null 2>&1 || fail "--user needs the name of a user of this host"
        users="$users $2"
        shift
        ;;
    -h | --help) echo "$usage" && exit ;;
    -*) fail "there is no option $1: see --help" ;;
    *)
        [ -z "$invite" ] || fail "a host is one node: give one invite"
        [ -f "$1" ] || fail "there is no invite file $1: check the path; an upgrade needs none"
        invite=$(readlink -f "$1")
        ;;
    esac
    shift
done
[ "$(id -u)" = 0 ] || fail "this needs root: run it with sudo"
[ -z "$invite" ] || [ -z "$found" ] || fail "give an invite or --gateway; an edge needs only its invite"
[ -n "$invite$found" ] || [ -f $state/identity.pem ] ||
    fail "there is no node here yet: give an invite file, or --gateway to start a fleet"
[ -z "$found" ] || [ ! -f $state/identity.pem ] || [ -f $state/fleet-keys.pem ] ||
    fail "$state holds a member of a fleet already: drop --gateway to upgrade it"
own=$(getent passwd "${SUDO_USER:-root}" | cut -d: -f6)/.local/state/packmule
[ -f $state/identity.pem ] || [ ! -f "$own/identity.pem" ] ||
    fail "$own holds a node already: stop its daemon, run \"mv -T $own $state\" to keep it or move it aside, and try again"
[ "$(getconf LONG_BIT)" = 64 ] || fail "this is a 32-bit system, for which numpy has no wheels: use a 64-bit one"
[ -d "$here/wheels" ] || [ -f "$here/../pyproject.toml" ] ||
    fail "run this from a clone of Packmule, or from an unpacked bundle"
cd /

# A bundle brings its own pip, so it needs nothing but Python.
module=ensurepip package=python3-venv
[ ! -d "$here/wheels" ] || module=venv package=python3
if ! python3 -c "import $module" 2>/dev/null; then
    echo "Installing $package."
    { apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $package ca-certificates; } >/dev/null ||
        fail "cannot install $package: connect this host to the internet once, or use a bundle"
fi
python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "Packmule needs Python 3.11 or later: use Debian 12 (bookworm) or later"

# The new version is built beside the old, so a failure or a power cut leaves the old one working.
mkdir -p $top
exec 9>$top/lock
flock -n 9 || fail "another installer is running"
new=$top/a old=$top/b
[ "$(readlink $top/current || true)" != a ] || new=$top/b old=$top/a
rm -rf $new
trap 'rm -rf $new' EXIT
echo "Installing Packmule in $top."
if [ -d "$here/wheels" ]; then
    python3 -m venv --without-pip $new
    for pip in "$here"/wheels/pip-*.whl; do :; done
    $new/bin/python "$pip/pip" --isolated install --quiet --no-cache-dir --no-index \
        --find-links "$here/wheels" packmule "$pip" ||
        fail "the bundle did not install on $(uname -m) with $(python3 -V): is it for this host, and is there room?"
else
    python3 -m venv $new
    $new/bin/pip install --quiet --no-cache-dir --only-binary :all: "$here/.." ||
        fail "pip failed: without the internet, use a bundle"
fi

if [ -n "$invite" ]; then
    $new/bin/packmule join "$invite" --state $state --json >/dev/null
elif [ ! -f $state/identity.pem ]; then
    $new/bin/packmule init --state $state --json >/dev/null
fi
unit=$($new/bin/packmule service install --state $state --print)
role=agent
case $unit in *"Description=Packmule gateway"*) role=gateway ;; esac
# The folder may be the service's, so the file is made in one step that follows no link.
[ -e $state/config.toml ] || [ -L $state/config.toml ] ||
    dd if="$here/$role.toml" of=$state/config.toml conv=excl status=none

sync
trap - EXIT
switch_to $new
mkdir -p /usr/local/bin /usr/local/share/bash-completion/completions
ln -sfn $top/current/bin/packmule /usr/local/bin/packmule
_PACKMULE_COMPLETE=source_bash $new/bin/packmule >/usr/local/share/bash-completion/completions/packmule
if ! $top/current/bin/python -P -m agent service install --state $state; then
    # The old one refuses if the new one got as far as changing the store's format.
    if $old/bin/packmule service install --state $state --print >/dev/null 2>&1; then
        switch_to $old
        $top/current/bin/python -P -m agent service install --state $state
        fail "the new version did not start, so the old one is back"
    fi
    fail "it is installed, but did not start"
fi
sync
rm -rf $old

for user in $users; do
    if [ "$user" != root ] && ! id -nG "$user" | tr ' ' '\n' | grep -qx packmule; then
        usermod -aG packmule "$user"
        echo "$user can use packmule after logging in again."
    fi
done
[ -z "$invite" ] || echo "The invite is no longer needed: delete $invite."
if [ -f $state/fleet-keys.pem ]; then
    echo "Back up $state/fleet-keys.pem. Add a device with: sudo packmule invite NAME"
elif [ $role = gateway ]; then
    echo "An edge needs its broker: set mqtt in $state/config.toml, and restart packmule-gateway."
fi
echo "$($new/bin/packmule --version) is installed. Check it with: packmule doctor"
