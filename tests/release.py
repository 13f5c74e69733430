"""The released versions, taken from git's history and installed beside the one under test."""

import os
import runpy
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

from tests.rig import need, require

FIRST, SECOND = COMMITS = "596d0c3", "33272dc"
CHECKOUT = Path(__file__).parents[1]


def unpack(folder, commit=FIRST):
    """Its whole tree, with its own tests."""
    git = need("git"), "-C", CHECKOUT
    found = subprocess.run([*git, "cat-file", "-e", f"{commit}^{{commit}}"], capture_output=True)
    require(found.returncode == 0, f"needs the released commit {commit}: fetch the whole history")
    archive = folder / "release.zip"
    subprocess.run([*git, "archive", "--output", archive, commit], check=True)
    with zipfile.ZipFile(archive) as files:
        files.extractall(folder / "tree")
    return folder / "tree"


def install(folder, commit=FIRST):
    """Returns the environment in which Python finds the release first, with its entry points."""
    wheel, site = _wheel(unpack(folder, commit), folder), folder / "site"
    pip = sys.executable, "-m", "pip", "--isolated", "--disable-pip-version-check", "--quiet"
    subprocess.run(
        [*pip, "install", "--no-index", "--no-deps", "--target", site, wheel], check=True
    )
    return os.environ | {"PYTHONPATH": str(site)}


def _wheel(tree, folder):
    """As its pyproject.toml describes. pip would fetch the build backend from the network."""
    settings = tomllib.loads((tree / "pyproject.toml").read_text())
    project, layout = settings["project"], settings["tool"]["hatch"]["build"]["targets"]["wheel"]
    name, version = project["name"], project.get("version")
    if not version:
        module = tree / settings["tool"]["hatch"]["version"]["path"]
        version = runpy.run_path(module)["__version__"]
    groups = {"console_scripts": project["scripts"]} | project["entry-points"]
    metadata = {
        "METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n",
        "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "RECORD": "",
        "entry_points.txt": "".join(
            f"[{group}]\n" + "".join(f"{key} = {value}\n" for key, value in entries.items())
            for group, entries in groups.items()
        ),
    }
    places = {package: package for package in layout["packages"]} | layout["force-include"]
    with zipfile.ZipFile(path := folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
        for source, target in places.items():
            for file in filter(Path.is_file, (tree / source).rglob("*")):
                wheel.write(file, target / file.relative_to(tree / source))
        for file, text in metadata.items():
            wheel.writestr(f"{name}-{version}.dist-info/{file}", text)
    return path
