#!/bin/sh
# Takes the stick to and fro. At the device it is served by the unit that udev starts.
stick=/dev/disk/by-label/STICK
mkdir -p /run/ranger
while sleep 2; do
    [ -e $stick ] || continue
    unit=packmule-stick@$(basename "$(readlink -f $stick)")
    systemctl start "$unit" || continue
    if mount $stick /run/ranger; then
        packmule carry /run/ranger --state /srv/nodes/gateway
        umount /run/ranger
    fi
    systemctl stop "$unit"
done
