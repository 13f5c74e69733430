"""Root's half of a remote upgrade: from the hook's request to a result.

The installer replaces the program that this runs from, so nothing here may import late.
"""

import contextlib
import hashlib
import os
import shutil
import stat
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from agent.base.errors import PackmuleError, failing_as
from agent.base.text import printable
from agent.base.units import format_size
from agent.host import disk
from agent.host.ownership import FOR_ROOT
from agent.host.state_folder import StateFolder
from agent.setup.service.acting import as_owner_of
from agent.setup.service.manager import run
from agent.setup.upgrade.upgrades import FAILED, INSTALLED, REQUEST, RESULTS, TOP, UpgradeRequest

_SCRATCH = TOP / "unpacked"
_GO_BACK = TOP / "fallback/go-back.sh"
_TRIES = 3  # a power cut may be chance, but the bundle may also be what brings the device down
_PATIENCE_S = 3600
_KILLED = (124, 137, -9)  # the exit statuses of timeout(1) when it has ended the installer
# The free space needed, in bundle sizes: for its copy or its wheels, and the program that they
# make.
_ROOM = 7
_REQUEST_BYTES = 1 << 16
_SAID_CHARACTERS = 220  # the gateway is told only the end of what a hook prints


def serve(folder: StateFolder) -> str:
    """Carry out the pending request, and return its result.

    The request stays until there is a result, so systemd starts this again after a power cut.
    """
    pending = folder.path / REQUEST
    try:
        with _reading(folder, pending) as file:
            request = UpgradeRequest.parse(file.read(_REQUEST_BYTES))
        if not request.result.exists():
            RESULTS.mkdir(exist_ok=True)
            disk.write_over(request.result, f"{_outcome(folder, request)}\n", mode=0o644)
        return request.result.read_text().strip()
    finally:
        with as_owner_of(folder.path):
            pending.unlink(missing_ok=True)


def _outcome(folder: StateFolder, request: UpgradeRequest) -> str:
    tries = request.result.with_suffix(".tries")
    try:
        shutil.rmtree(_SCRATCH, ignore_errors=True)
        with failing_as(f"cannot write in {TOP}"):
            before = tries.read_text() if tries.exists() else ""
            if len(before) >= _TRIES:
                raise PackmuleError(f"it was cut short {_TRIES} times, as by a power cut")
            disk.write_over(tries, before + "x")
            _SCRATCH.mkdir(mode=0o700)
            return INSTALLED + _install(_unpack(folder, request))
    except PackmuleError as error:
        return FAILED + printable(str(error))[:_SAID_CHARACTERS]
    finally:
        shutil.rmtree(_SCRATCH, ignore_errors=True)
        if _GO_BACK.exists():  # the installer came with the bundle, so it may be what is broken
            subprocess.run([_GO_BACK])
        tries.unlink(missing_ok=True)


@contextlib.contextmanager
def _reading(folder: StateFolder, path: Path) -> Iterator[BinaryIO]:
    with failing_as(f"cannot read {path.name}"), as_owner_of(folder.path):
        fd = os.open(path, FOR_ROOT)
    try:
        if not stat.S_ISREG(os.fstat(fd).st_mode):
            raise PackmuleError(f"{path.name} is not a plain file")
        with open(fd, "rb", closefd=False) as file:
            yield file
    finally:
        os.close(fd)


def _unpack(folder: StateFolder, request: UpgradeRequest) -> Path:
    """Check and unpack the bundle, and return the path of its installer.

    All is done on root's own copy, which nobody else can swap.
    """
    copy, name = _SCRATCH / "bundle", Path(request.path).name
    with _reading(folder, Path(request.path)) as given, copy.open("w+b") as own:
        left_bytes = os.fstat(given.fileno()).st_size
        if (lacking_bytes := _ROOM * left_bytes - shutil.disk_usage(TOP).free) > 0:
            raise PackmuleError(f"it needs {format_size(lacking_bytes)} more free space")
        while chunk := given.read(min(left_bytes, disk.FLUSH_BYTES)):
            left_bytes -= own.write(chunk)
        own.seek(0)
        if hashlib.file_digest(own, "sha256").hexdigest() != request.sha256:
            raise PackmuleError(f"{name} has changed since it was delivered: send it again")
    try:
        run("tar", "-C", str(_SCRATCH), "--no-same-owner", "-xzf", str(copy))
    except PackmuleError as error:
        raise PackmuleError(f"{name} cannot be unpacked: send one from `make bundle`") from error
    copy.unlink()
    # An installer from before remote upgrades would take the means of undoing it away.
    for go_back in _SCRATCH.glob(f"packmule-*/{_GO_BACK.name}"):
        return go_back.with_name("install.sh")
    raise PackmuleError(f"{name} is not a bundle, or is too old: send one from `make bundle`")


def _install(installer: Path) -> str:
    """Run the installer, and return the last line that it printed."""
    command = ["timeout", "--kill-after=10", str(_PATIENCE_S), "sh", str(installer)]
    with tempfile.TemporaryFile(dir=_SCRATCH) as said:  # a child could keep a pipe open
        code = subprocess.call(command, stdin=subprocess.DEVNULL, stdout=said, stderr=said)
        said.seek(0)
        text = said.read().decode(errors="replace").strip()
    print(text, flush=True)
    last_line = text.rpartition("\n")[2].removeprefix("install.sh: ")
    if code in _KILLED:
        raise PackmuleError("the installer was killed, or took more than an hour")
    if code or _GO_BACK.exists():
        raise PackmuleError(last_line if code and last_line else "the installer stopped halfway")
    return last_line
