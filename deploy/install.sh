#!/bin/sh
# Installs or upgrades Packmule as a service, on Raspberry Pi OS or Debian. docs/install.md has more.
here=$(dirname "$(readlink -f "$0")")
# shellcheck source=deploy/slots.sh
. "$here/slots.sh"

usage="usage: sudo $0 [INVITE | --gateway] [--user NAME] [--remote-upgrades] [--sticks]
  INVITE                join a fleet, as the device or edge gateway that this file is for
  --gateway             start a new fleet, with this host as its gateway
  --user NAME           let this user send files; whoever ran sudo is let anyway
  --remote-upgrades     install, as root, each bundle that the gateway sends to this device
  --no-remote-upgrades  stop doing so
  --sticks              exchange files with each of the fleet's USB sticks as it is plugged in
  --no-sticks           stop doing so
  --sync-at-shutdown    run \`packmule sync\` whenever the host shuts down
  --no-sync-at-shutdown stop doing so
  --link KIND[:DEVICE]  set up the fleet's Wi-Fi on wlan0 or DEVICE, as ap, client, adhoc or mesh;
                        the first two read its password from standard input
With neither of the first two, it upgrades the node that is here. If there is none, it prepares an
image, which joins at boot from an invite on its boot partition."

units=/etc/systemd/system
rules=/etc/udev/rules.d/90-packmule-stick.rules
from=$here/systemd
[ -d "$from" ] || from=$here/../systemd
trial_s=30

fail() {
    printf 'install.sh: %s\n' "$1" >&2
    exit 1
}

apt_install() {
    { apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@"; } >/dev/null
}

put_unit() {
    mkdir -p $units/multi-user.target.wants
    cp "$from/$1" "$units/.$1.new"
    sync
    mv "$units/.$1.new" "$units/$1"
    if grep -q ^WantedBy= "$units/$1"; then ln -sfn "$units/$1" "$units/multi-user.target.wants/$1"; fi
}

# Whether the daemon that has just started goes on running, and still answers.
passes_trial() {
    systemd_runs || return 0
    pid=$(systemctl show --value -p MainPID "packmule-$role")
    sleep $trial_s
    [ "$pid" != 0 ] && [ "$pid" = "$(systemctl show --value -p MainPID "packmule-$role")" ] &&
        timeout 120 $top/current/bin/packmule status --state $state --json >/dev/null
}

# The last complaint of a daemon that failed, for an operator who cannot read the journal.
last_words() {
    if systemd_runs; then
        # Beside --since, journalctl's own -n 1 gives the first line.
        journalctl -q -o cat "_SYSTEMD_UNIT=packmule-$role.service" --since "@$began" |
            grep -v '^INFO ' | tail -n 1
    fi
}

invite='' link='' found='' remote='' sticks='' syncing='' users=${SUDO_USER:-}
while [ $# -gt 0 ]; do
    case $1 in
    --gateway) found=yes ;;
    --remote-upgrades) remote=yes ;;
    --no-remote-upgrades) remote=no ;;
    --sticks) sticks=yes ;;
    --no-sticks) sticks=no ;;
    --sync-at-shutdown) syncing=yes ;;
    --no-sync-at-shutdown) syncing=no ;;
    --link)
        link=${2:-}
        case ${link%%:*} in
        ap | client | adhoc | mesh) shift ;;
        *) fail "--link needs ap, client, adhoc or mesh" ;;
        esac
        ;;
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
[ "$remote" != yes ] || { [ -z "$found" ] && [ ! -f $state/fleet-keys.pem ]; } ||
    fail "--remote-upgrades is for devices: nothing sends a bundle to the gateway"
[ -z "$found" ] || [ ! -f $state/identity.pem ] || [ -f $state/fleet-keys.pem ] ||
    fail "$state holds a member of a fleet already: drop --gateway to upgrade it"
own=$(getent passwd "${SUDO_USER:-root}" | cut -d: -f6)/.local/state/packmule
[ -f $state/identity.pem ] || [ ! -f "$own/identity.pem" ] ||
    fail "$own holds a node already: stop its daemon, run \"mv -T $own $state\" to keep it or move it aside, and try again"
[ -d "$here/wheels" ] || [ -f "$here/../pyproject.toml" ] ||
    fail "run this from a clone of Packmule, or from an unpacked bundle"
cd /

# A bundle brings its own pip, so it needs nothing but Python.
module=ensurepip package=python3-venv
[ ! -d "$here/wheels" ] || module=venv package=python3
if ! python3 -c "import $module" 2>/dev/null; then
    echo "Installing $package."
    apt_install $package ca-certificates ||
        fail "cannot install $package: connect this host to the internet once, or use a bundle"
fi
python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "Packmule needs Python 3.11 or later: use Debian 12 (bookworm) or later"

sharing='' binary=:all: as_host=''
if [ "$(getconf LONG_BIT)" = 32 ]; then
    # Pi OS may run a 64-bit kernel, for which pip would look for a library that has no wheel here.
    [ "$(uname -m)" != aarch64 ] || as_host="env _PYTHON_HOST_PLATFORM=linux-armv7l linux32"
    [ "$(uname -m)" != x86_64 ] || as_host=linux32
    # PyPI has no wheels of these. pip takes Debian's if they are new enough, and else piwheels',
    # which need BLAS. Failing both, it can compile the small ones.
    if [ ! -d "$here/wheels" ]; then
        sharing=--system-site-packages binary=numpy,scipy,cryptography
        echo "Installing Debian's compiled libraries, for a 32-bit system."
        apt_install --no-install-recommends python3-numpy python3-scipy python3-zstandard \
            libopenblas0 gcc libc6-dev libffi-dev python3-dev ||
            fail "cannot install python3-numpy and the like: connect this host to the internet"
    fi
fi

# The new version is built beside the old, so a failure or a power cut leaves the old one working.
mkdir -p $top
exec 9>$top/lock
flock -n 9 || fail "another installer is running"
if [ -L $top/fallback ]; then
    echo "Undoing an upgrade that was cut short."
    $top/fallback/go-back.sh --locked || [ ! -L $top/fallback ] || fail "that could not be undone"
fi
new=$top/a old=$top/b
[ "$(readlink $top/current || true)" != a ] || new=$top/b old=$top/a
rm -rf $new
trap 'rm -rf $new' EXIT
trap 'exit 1' HUP INT
echo "Installing Packmule in $top."
if [ -d "$here/wheels" ]; then
    python3 -m venv --without-pip $new
    for pip in "$here"/wheels/pip-*.whl; do :; done
    $as_host $new/bin/python "$pip/pip" --isolated install --quiet --no-cache-dir --no-index \
        --find-links "$here/wheels" packmule "$pip" ||
        fail "the bundle did not install on $(uname -m) with $(python3 -V): is it for this host, and is there room?"
else
    python3 -m venv $sharing $new
    $as_host $new/bin/pip install --quiet --no-cache-dir --prefer-binary --only-binary $binary "$here/.." ||
        fail "pip failed: without the internet, use a bundle; a 32-bit Debian 12 needs piwheels"
fi
cp "$here/go-back.sh" "$here/slots.sh" "$here/stick.sh" "$here/link.sh" $new
said=$($new/bin/python -P -c 'import agent.daemon.run, agent.setup.upgrade.upgrader' 2>&1) ||
    fail "the new version does not run here: $(echo "$said" | tail -n 1)"

if [ -n "$link" ]; then
    [ "${link%%:*}" != ap ] || command -v dnsmasq >/dev/null || apt_install dnsmasq-base ||
        fail "an access point needs dnsmasq-base: connect this host to the internet once"
    $new/bin/python -P -m agent.setup.radio.wifi "$link" || fail "the link is not set up"
fi

if [ -n "$invite" ]; then
    $new/bin/packmule join "$invite" --state $state --json >/dev/null
elif [ -n "$found" ] && [ ! -f $state/identity.pem ]; then
    $new/bin/packmule init --state $state --json >/dev/null
fi
role=agent
if [ -f $state/identity.pem ]; then
    said=$($new/bin/packmule service install --state $state --print 2>&1) ||
        fail "this version cannot run the node: $(echo "$said" | tail -n 1)"
    case $said in *"Description=Packmule gateway"*) role=gateway ;; esac
fi
$new/bin/packmule service prepare
# The folder may be the service's, so the file is made in one step that follows no link.
[ -e $state/config.toml ] || [ -L $state/config.toml ] ||
    dd if="$here/$role.toml" of=$state/config.toml conv=excl status=none
[ "$remote" != yes ] || $new/bin/packmule service prepare --remote-upgrades

# From `fallback` until its removal, a failure or the next boot brings the old version back.
put_unit packmule-go-back.service
if [ -f $state/identity.pem ] && [ -x $old/bin/packmule ] && [ -L $top/current ]; then
    [ -x $old/go-back.sh ] || cp "$here/slots.sh" "$here/go-back.sh" $old
    drop_saved_index
    point fallback $old
    trap '$old/go-back.sh --locked >/dev/null' EXIT
    tell_daemon stop
    save_index || fail "cannot keep a copy of the index, so the old version stays: is there room?"
else
    trap - EXIT
fi
point current $new
began=$(date +%s)
mkdir -p /usr/local/bin /usr/local/share/bash-completion/completions
ln -sfn $top/current/bin/packmule /usr/local/bin/packmule
if [ -L $top/fallback ]; then
    if ! { start_daemon && passes_trial; }; then
        trap - EXIT
        said=$(last_words)
        $old/go-back.sh --locked || fail "neither the new version nor the old one starts${said:+: $said}"
        fail "the new version did not run, so the old one is back${said:+: $said}"
    fi
    sync
    rm $top/fallback
    trap - EXIT
    sync
    drop_saved_index
elif [ -f $state/identity.pem ]; then
    start_daemon || fail "it is installed, but did not start"
fi
rm -rf $old
_PACKMULE_COMPLETE=source_bash $new/bin/packmule >/usr/local/share/bash-completion/completions/packmule

[ -f $state/fleet-keys.pem ] || put_unit packmule-boot.service
watcher=packmule-upgrade.path
if [ "$remote" = no ] && [ -e $units/$watcher ]; then
    if systemd_runs; then systemctl stop $watcher; fi
    rm -f $units/multi-user.target.wants/$watcher $units/$watcher $units/packmule-upgrade.service
elif [ "$remote" = yes ] || [ -e $units/$watcher ]; then
    put_unit packmule-upgrade.service
    put_unit $watcher
fi
if [ "$sticks" = no ]; then
    rm -f $rules $units/packmule-stick@.service
elif [ "$sticks" = yes ] || [ -e $rules ]; then
    { command -v fsck.vfat && command -v fsck.exfat; } >/dev/null || [ "$sticks" != yes ] ||
        apt_install dosfstools exfatprogs ||
        echo "Without dosfstools and exfatprogs, this host cannot repair a stick." >&2
    put_unit packmule-stick@.service
    install -D -m 644 "$from/${rules##*/}" $rules # udev notices it by itself
fi
syncer=packmule-sync.service
if [ "$syncing" = no ]; then
    rm -f $units/multi-user.target.wants/$syncer $units/$syncer
elif [ "$syncing" = yes ] || [ -e $units/$syncer ]; then
    put_unit $syncer
fi
if $new/link.sh; then
    [ -z "$link" ] || echo "The link is set up. If its interface is in use now, it starts at the next boot."
else
    echo "The Wi-Fi link could not be brought up to date."
fi
sync
if systemd_runs; then
    systemctl daemon-reload
    [ ! -e $units/$watcher ] || systemctl start $watcher
    [ ! -e $units/$syncer ] || systemctl start --no-block $syncer
fi

for user in $users; do
    if [ "$user" != root ] && ! id -nG "$user" | tr ' ' '\n' | grep -qx packmule; then
        usermod -aG packmule "$user"
        echo "$user can use packmule after logging in again."
    fi
done
[ -z "$invite" ] || echo "The invite is no longer needed: delete $invite."
if [ -f $state/fleet-keys.pem ]; then
    echo "Back up $state/fleet-keys.pem. Add a device with: sudo packmule invite NAME"
elif [ ! -f $state/identity.pem ]; then
    echo "There is no node here yet. Shut down, clone the card, and put one invite on the boot"
    echo "partition of each copy. Or run this again, with an invite or --gateway."
elif [ $role = gateway ]; then
    echo "An edge needs its broker: set mqtt in $state/config.toml, and restart packmule-gateway."
fi
echo "$($new/bin/packmule --version) is installed. Check it with: packmule doctor"
