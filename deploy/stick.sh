#!/bin/sh
# Does `packmule carry` with a stick that has been plugged in, for packmule-stick@.service.
# usage: stick.sh DEVICE       or, once it has been pulled: stick.sh
# Root only mounts. The stick is read as the service's user, and the agent gets open files.
set -u
program=${PACKMULE:-/opt/packmule/current/bin/packmule}
state=${PACKMULE_STATE:-/var/lib/packmule}
run=${RUNTIME_DIRECTORY:?this is for systemd to run}

for led in "${PACKMULE_LED:-/sys/class/leds/ACT}" /sys/class/leds/led0 ''; do
    [ ! -w "$led/trigger" ] || break
done

show() {
    [ -n "$led" ] || return 0
    [ -s "$run/trigger" ] || sed 's/.*\[\(.*\)\].*/\1/' "$led/trigger" >"$run/trigger"
    echo "$1" >"$led/trigger"
}

if [ $# = 0 ]; then
    [ ! -s "$run/trigger" ] || show "$(cat "$run/trigger")"
    exit 0
fi

user=$(stat -c %u "$state") group=$(stat -c %g "$state")
options=nosuid,nodev,noexec,uid=$user,gid=$group
mkdir -p "$run/stick"

# Somebody's own stick is only looked at.
mount -t vfat,exfat -o "ro,$options" "$1" "$run/stick" || exit 1
marks=$(find "$run/stick" -maxdepth 1 -type d -iname 'packmule-*')
umount "$run/stick"
[ -n "$marks" ] || exit 0

show timer
signal=heartbeat
if mount -t vfat,exfat -o "$options" "$1" "$run/stick"; then
    setpriv --reuid "$user" --regid "$group" --clear-groups --no-new-privs \
        "$program" carry "$run/stick" --marked --state "$state" && signal=default-on
    umount "$run/stick" || signal=heartbeat
fi
show $signal
