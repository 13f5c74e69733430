"""Whether a bundle has every wheel for a Pi, judged by the Pi's markers and not by this host's."""

import email
import sys
import tarfile
import zipfile

from packaging import tags
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name, parse_wheel_filename

PLATFORMS = ["manylinux2014_aarch64", *(f"manylinux_2_{minor}_aarch64" for minor in range(17, 37))]


def read(bundle):
    with tarfile.open(bundle) as archive:
        for member in (each for each in archive if each.name.endswith(".whl")):
            name, version, _, marks = parse_wheel_filename(member.name.rpartition("/")[2])
            with zipfile.ZipFile(archive.extractfile(member)) as wheel:
                path = next(p for p in wheel.namelist() if p.endswith(".dist-info/METADATA"))
                yield name, version, marks, email.message_from_bytes(wheel.read(path))


def resolve(wheels, python):
    version = "{}.{}".format(*python)
    usable = {*tags.cpython_tags(python, [f"cp3{python[1]}"], PLATFORMS)}
    usable |= {*tags.compatible_tags(python, platforms=PLATFORMS)}
    pi = {"python_version": version, "python_full_version": f"{version}.2", "extra": ""}
    pi |= {"sys_platform": "linux", "platform_system": "Linux", "platform_machine": "aarch64"}
    found, wanted = set(), [Requirement("packmule")]
    for need in wanted:
        fitting = [
            metadata
            for name, release, marks, metadata in wheels
            if name == canonicalize_name(need.name) and release in need.specifier and marks & usable
            if f"{version}.2" in SpecifierSet(metadata["Requires-Python"] or "")
        ]
        assert fitting, f"no aarch64 wheel of {need} for Python {version}"
        if need.name not in found:
            found.add(need.name)
            needs = map(Requirement, fitting[0].get_all("Requires-Dist", ()))
            wanted += [each for each in needs if not each.marker or each.marker.evaluate(pi)]
    return found


if __name__ == "__main__":
    wheels = list(read(sys.argv[1]))
    for python in ((3, 11), (3, 13)):
        print(f"Python 3.{python[1]}: {len(resolve(wheels, python))} packages have aarch64 wheels")
