#!/bin/sh
# Returns to the version that ran before an upgrade. Cut short, it can be run again.
here=$(dirname "$(readlink -f "$0")")
# shellcheck source=deploy/slots.sh
. "$here/slots.sh"
cd /

if [ "${1:-}" != --locked ]; then
    exec 9>$top/lock
    flock 9
fi
[ -L $top/fallback ] || exit 0
good=$(readlink $top/fallback)
trap 'tell_daemon start --no-block' EXIT # even if a full disk stops this halfway
tell_daemon stop || true
# The newer index is the better one, if the old version can read it.
$top/fallback/bin/python -P -m agent service install --state $state --print >/dev/null 2>&1 ||
    want_saved_index
point current "$good"
for slot in a b; do [ $slot = "$good" ] || rm -rf "${top:?}/$slot"; done # the index may need the room
restore_wanted_index
status=0
start_daemon || status=$?
rm $top/fallback
sync
drop_saved_index
exit $status
