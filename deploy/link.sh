#!/bin/sh
# Brings the fleet's Wi-Fi link up to date with the installed release, and puts it to work.
# The installer runs this last, since a bundle from the gateway may have come over that very link.
# shellcheck source=deploy/slots.sh
. "$(dirname "$(readlink -f "$0")")/slots.sh"

profile=/etc/NetworkManager/system-connections/packmule.nmconnection
[ -f $profile ] || exit 0
before=$(cksum <$profile)
$top/current/bin/python -P -m agent.setup.radio.wifi
systemd_runs || exit 0

systemctl stop packmule-rejoin packmule-dhcp 2>/dev/null || true
systemctl daemon-reload
sysctl -q -e -p /etc/sysctl.d/90-packmule-link.conf || true
if ! { nmcli general reload conf && nmcli connection reload; }; then
    echo "NetworkManager does not run, and the link needs it."
elif [ "$before" != "$(cksum <$profile)" ] && nmcli -g NAME connection show --active | grep -qx packmule; then
    nmcli connection up id packmule >/dev/null || true
fi
for unit in packmule-rejoin packmule-dhcp; do
    [ ! -e /etc/systemd/system/$unit.service ] || systemctl start $unit
done
