#!/bin/sh
# Does `packmule carry` with a stick that has been plugged in, for packmule-stick@.service.
# usage: stick.sh DEVICE       or, once it has been pulled: stick.sh
#        stick.sh --all        serves again each stick that is in, for `packmule sync`
# Root only mounts. The stick is read as an ordinary user, and the agent gets open files.
set -u
program=${PACKMULE:-/opt/packmule/current/bin/packmule}
state=${PACKMULE_STATE:-/var/lib/packmule}
if [ "${1:-}" = --all ]; then
    command -v udevadm >/dev/null || exit 0
    for device in $(udevadm trigger --dry-run --verbose --property-match 'SYSTEMD_WANTS=packmule-stick*'); do
        scratch=$(mktemp -d /run/packmule-stick-XXXXXX)
        chmod 755 "$scratch" # the stick is read as an ordinary user
        RUNTIME_DIRECTORY=$scratch unshare --mount "$0" "/dev/${device##*/}"
        RUNTIME_DIRECTORY=$scratch "$0"
        rm -rf "$scratch"
    done
    exit 0
fi
run=${RUNTIME_DIRECTORY:?this is for systemd to run}

for led in "${PACKMULE_LED:-/sys/class/leds/ACT}" /sys/class/leds/led0 ''; do
    [ ! -w "$led/trigger" ] || break
done

# show TRIGGER [MILLISECONDS]
# Every signal is a rhythm, since some Pis invert the LED and some keep it lit when they are idle.
show() {
    [ -n "$led" ] || return 0
    [ -s "$run/trigger" ] || sed 's/.*\[\(.*\)\].*/\1/' "$led/trigger" >"$run/trigger"
    echo "$1" >"$led/trigger"
    [ $# = 1 ] || echo "$2" | tee "$led/delay_on" >"$led/delay_off"
}

if [ $# = 0 ]; then
    [ ! -s "$run/trigger" ] || show "$(cat "$run/trigger")"
    exit 0
fi

# Even a look at one of the host's own drives would keep it from being checked and mounted at boot.
! findmnt --fstab --evaluate --source "$(readlink -f "$1")" >/dev/null || exit 0

user=$(stat -c %u "$state") group=$(stat -c %g "$state")
options=nosuid,nodev,noexec,uid=$user,gid=$group
mkdir -p "$run/stick"

# Somebody's own stick is only looked at. One that a desktop has mounted can be mounted again only
# in the same way, for writing.
mount -t vfat,exfat -o "ro,$options" "$1" "$run/stick" 2>/dev/null ||
    mount -t vfat,exfat -o "$options" "$1" "$run/stick" || { show heartbeat; exit 1; }
marks=$(find "$run/stick" -maxdepth 1 -type d -iname 'packmule-*')
umount "$run/stick"
[ -n "$marks" ] || exit 0
fleet=$(PACKMULE_STATE=$state "$program" status --json | sed -n 's/.*"fleet": *"\([0-9a-f]*\)".*/\1/p')
# If the daemon does not answer, the stick is not repaired, and `carry` waits and checks its mark.
echo "$marks" | grep -qi "/packmule-$fleet\$" || [ -z "$fleet" ] || exit 0

show timer 100
signal=heartbeat

# A pull or a power cut can leave a file whose clusters are marked free. The kernel would turn the
# stick read-only whenever that file is read, and so for good. The check refuses a mounted stick.
checker=fsck.$(blkid -o value -s TYPE "$1")
[ -z "$fleet" ] || ! command -v "$checker" >/dev/null || "$checker" -y "$1"
if mount -t vfat,exfat -o "$options,errors=continue" "$1" "$run/stick"; then
    # The check saves clusters that belong to no file. Those of a pack would only take room.
    for saved in "$run"/stick/FSCK[0-9]*.REC; do
        [ "$(od -An -tx1 -N8 "$saved" 2>/dev/null | tr -d ' ')" != 894d554c450d0a1a ] || rm "$saved"
    done
    # Its files belong to whoever mounted it first. The group opens the way to the daemon.
    setpriv --reuid "$(stat -c %u "$run/stick")" --regid "$group" --clear-groups --no-new-privs \
        "$program" carry "$run/stick" --marked --state "$state" && signal='timer 1500'
    umount "$run/stick" || signal=heartbeat
fi
# shellcheck disable=SC2086
show $signal
