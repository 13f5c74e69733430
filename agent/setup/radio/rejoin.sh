#!/bin/sh
# Joins the fleet's access point as soon as it is in range. usage: packmule-rejoin INTERFACE
# Left alone, NetworkManager comes to scan only every 120 s, and gives a network up after one
# failed WPA handshake, which is how a contact at the edge of range ends.
set -u
export LC_ALL=C

state=''
while :; do
    before=$state
    state=$(nmcli --get-values GENERAL.STATE device show "$1" 2>/dev/null)
    state=${state%% *}
    case $before,$state in
    *,30 | *,120 | 60,60) # disconnected; failed; or still asking a desktop for the password
        if nmcli --get-values SSID device wifi list ifname "$1" --rescan yes 2>/dev/null |
            grep -qx packmule; then
            nmcli --wait 20 connection up id packmule ifname "$1" >/dev/null 2>&1
        fi
        ;;
    esac
    sleep "${PAUSE_S:-2}" || exit
done
