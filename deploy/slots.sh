# shellcheck shell=sh
# What install.sh and go-back.sh share. A version lives in $top/a or $top/b, and the link `current`
# names the one that runs. While a new one is on trial, the link `fallback` names the old one.
set -eu
umask 022
PATH=/usr/sbin:/usr/bin:/sbin:/bin
top=/opt/packmule
state=/var/lib/packmule

# point LINK SLOT, in one step and only once all that came before is on the disk
point() {
    ln -sfn "${2##*/}" "$top/$1.new"
    sync
    mv -T "$top/$1.new" "$top/$1"
    sync
}

systemd_runs() { [ -d /run/systemd/system ]; }

# tell_daemon ARGUMENT...: systemctl, for whichever unit is installed
tell_daemon() {
    for each in packmule-agent packmule-gateway; do
        if systemd_runs && [ -e /etc/systemd/system/$each.service ]; then systemctl "$@" $each; fi
    done
}

start_daemon() { timeout 900 $top/current/bin/python -P -m agent service install --state $state; }

# The folder may be the service's, so root does nothing there with its own rights.
in_state() {
    setpriv --reuid "$(stat -c %u $state)" --regid "$(stat -c %g $state)" --clear-groups \
        sh -ec "cd $state; umask 077; $1"
}

# A new version may bring the index to a format that the old one refuses.
save_index() {
    in_state 'if [ -e store.db ]; then
        tar -cf index.partial store.db*; sync; mv index.partial index.saved
    fi'
}

want_saved_index() { in_state '[ ! -e index.saved ] || mv index.saved index.wanted; sync'; }

restore_wanted_index() {
    in_state 'if [ -e index.wanted ]; then
        rm -f store.db*; tar -xf index.wanted; sync; rm index.wanted; sync
    fi'
}

drop_saved_index() { in_state 'rm -f index.partial index.saved index.wanted'; }
