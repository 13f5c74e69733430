#!/bin/sh
# Each line from the host is a script in base64. The answer is its exit status and its output.
until port=$(ls /dev/vport*p1 2>/dev/null); do sleep 0.2; done
exec 3<>"$port"
echo ready >&3
while head -n 1 <&3 | base64 -d >/run/lab-script; do
    sh -e /run/lab-script </dev/null >/run/lab-output 2>&1 3>&-
    echo "$? $(base64 -w 0 /run/lab-output)" >&3
done
