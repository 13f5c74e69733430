"""The hook that asks root to install a delivered bundle, and the two files by which they talk.

The hook writes a request in the state folder, and root a result where only root can write. The
upgrade restarts the agent, and so the hook: one release then reads what another has written.
"""

import json
import re
import time
from dataclasses import dataclass
from pathlib import Path

from agent.base.bundles import is_bundle as is_bundle
from agent.base.errors import PackmuleError, failing_as
from agent.host import disk
from agent.host.state_folder import StateFolder
from agent.setup.service import config_trust

TOP = Path("/opt/packmule")
RESULTS = TOP / "upgrades"
REQUEST = "upgrade-request"  # systemd/packmule-upgrade.path watches for it
INSTALLED, FAILED = "installed: ", "failed: "  # how a result begins
HOOK = ("/usr/local/bin/packmule", "service", "upgrade", "{path}", "{item}", "{sha256}")
_WATCHER = Path("/etc/systemd/system/packmule-upgrade.path")
_POLL_S = 0.25


@dataclass(frozen=True)
class UpgradeRequest:
    """The hook's request that root install one delivered bundle.

    Results are kept by item, so a bundle that failed is tried afresh if it is sent again.
    """

    path: str
    item: str
    sha256: str

    @classmethod
    def of(cls, path: Path, item: str, sha256: str) -> "UpgradeRequest":
        if not re.fullmatch(r"[0-9a-f]{8,64}", item):
            raise PackmuleError(f"{item[:80]!r} is not an item's id: give the hook's {{item}}")
        if not re.fullmatch(r"[0-9a-f]{64}", sha256):
            raise PackmuleError(f"{sha256[:80]!r} is not a checksum: give the hook's {{sha256}}")
        return cls(str(path.absolute()), item, sha256)

    @classmethod
    def parse(cls, data: bytes) -> "UpgradeRequest":
        try:
            fields = json.loads(data)
            return cls.of(Path(fields["path"]), fields["item"], fields["sha256"])
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            raise PackmuleError("the request for an upgrade is garbled") from error

    @property
    def result(self) -> Path:
        return RESULTS / self.item


def are_allowed() -> bool:
    return _WATCHER.exists()


def set_hook(folder: StateFolder) -> list[str]:
    """Set the hook for remote upgrades if that is safe. Return what the user must still do."""
    hook, line = config_trust.read_settings(folder)[0].hook, f"hook = {json.dumps(HOOK)}"
    if hook == HOOK or (not hook and config_trust.add_setting(folder, line)):
        return []
    if hook:
        return [f"For remote upgrades, your hook {hook[0]} must run: {' '.join(HOOK)}"]
    return [f"For remote upgrades, add this to {folder.config}: {line}"]


def ask(folder: StateFolder, request: UpgradeRequest) -> str:
    """Ask root for the upgrade, and wait for the result.

    A failure is raised, and so reaches the gateway as the hook's last line.
    """
    pending = folder.path / REQUEST
    if not request.result.exists():
        if not are_allowed():
            raise PackmuleError("this device was installed without --remote-upgrades")
        # The pending request may be this one or an earlier one.
        while pending.exists() and not request.result.exists():
            time.sleep(_POLL_S)
    if not request.result.exists():
        with failing_as("cannot ask for the upgrade"):
            disk.write_over(pending, json.dumps(vars(request)))
        while pending.exists():
            time.sleep(_POLL_S)
    with failing_as("the upgrade left no result", "the disk may be full or read-only"):
        result = request.result.read_text(errors="replace").strip()
    Path(request.path).unlink(missing_ok=True)  # nobody else would ever make room
    if not result.startswith(INSTALLED):
        raise PackmuleError(f"the upgrade {result}")
    return result
