#!/bin/sh
# Returns as soon as more than a mount's few sectors are being written to this drive.
counts=/sys/class/block/$(basename "$(readlink -f "$1")")/stat
read -r _ _ _ _ _ _ before _ <"$counts"
for _ in $(seq 1200); do
    read -r _ _ _ _ _ _ sectors _ <"$counts"
    [ $((sectors - before)) -lt 16 ] || exit 0
    sleep 0.05
done
exit 1
