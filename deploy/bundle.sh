#!/bin/sh
# Makes dist/packmule-ARCH.tar.gz: the installer and every wheel, for hosts with no internet.
# usage: deploy/bundle.sh [ARCH [PYTHON_VERSION...]]     by default: aarch64 3.11 3.13
set -eu
here=$(dirname "$(readlink -f "$0")")
arch=${1:-aarch64}
if [ $# -le 1 ]; then set -- 3.11 3.13; else shift; fi
dist=${DIST:-$here/../dist}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
bundle=$scratch/packmule-$arch

"${PYTHON:-python3}" -m venv "$scratch/venv"
pip=$scratch/venv/bin/pip
"$pip" wheel --quiet --no-deps --wheel-dir "$bundle/wheels" "$here/.."
platforms="--platform manylinux2014_$arch"
for minor in $(seq 17 36); do # up to Debian 12's C library
    platforms="$platforms --platform manylinux_2_${minor}_$arch"
done
erasure='pyeclib<2'
case $arch in
aarch64 | x86_64) ;;
*) erasure='' platforms="$platforms --platform linux_$arch" ;; # as piwheels marks its wheels
esac
for version; do
    # pip judges markers by this host, so what only some hosts need is asked for by name.
    # shellcheck disable=SC2086
    "$pip" download --quiet --only-binary :all: --python-version "$version" $platforms \
        --dest "$bundle/wheels" "$bundle"/wheels/packmule-*.whl $erasure typing-extensions pip
done
cp -R "$here/install.sh" "$here/go-back.sh" "$here/slots.sh" "$here/stick.sh" "$here/link.sh" \
    "$here"/*.toml "$here/networks.md" \
    "$here/mosquitto" "$here/../systemd" "$bundle"
mkdir -p "$dist"
tar -C "$scratch" -czf "$dist/packmule-$arch.tar.gz" "packmule-$arch"
echo "Wrote $(readlink -f "$dist/packmule-$arch.tar.gz")"
