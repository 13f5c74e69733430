"""The boot partition: the one part of a device's card that any computer can read and write."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

from agent.base.errors import failing_as
from agent.host import disk

NOTE = "packmule.txt"
_INVITES = (".invite", ".invite.txt")  # Notepad adds an ending, which Explorer then hides
_SETTINGS = ("config.toml", "config.toml.txt")
_USED = ".packmule-used"


class Card:
    """The boot partition, with the invites and settings that were on it when this was made."""

    def __init__(self, path: Path | None = None) -> None:
        newer = Path("/boot/firmware")
        self.path = path or (newer if newer.is_dir() else newer.parent)
        with failing_as(f"cannot read the boot partition {self.path}"):
            files = sorted(each for each in self.path.iterdir() if each.is_file())
        # macOS keeps a file's attributes in `._NAME`.
        files = [each for each in files if not each.name.startswith("._")]
        self.invites = [each for each in files if each.name.lower().endswith(_INVITES)]
        self.settings = next((each for each in files if each.name.lower() in _SETTINGS), None)
        self.half_erased = [each for each in files if each.name.endswith(_USED)]

    def erase(self, file: Path) -> None:
        """Overwrite a file with zeros and remove it.

        It is renamed first, so that what a power cut leaves does not pass for a damaged invite.
        """
        with failing_as(f"{file.name} could not be removed", "delete it yourself"):
            file.with_name(f"._{file.name}").unlink(missing_ok=True)
            if not file.name.endswith(_USED):
                file = file.rename(file.with_name(file.name + _USED))
                disk.sync_path(self.path)
            if not file.is_symlink():
                with file.open("r+b") as content:  # in place: FAT then uses the same clusters
                    content.write(bytes(file.stat().st_size))
                    content.flush()
                    disk.sync(content.fileno())
            file.unlink()
            disk.sync_path(self.path)

    def leave_note(self, lines: Iterable[str]) -> None:
        """Write the note for the user, if the card allows it and the text is new.

        An unchanged note is left alone, since each write puts a FAT file system at risk.
        """
        note = self.path / NOTE
        text = "".join(f"{line}\r\n" for line in lines).encode(errors="replace")
        with contextlib.suppress(OSError):
            if not note.exists() or note.read_bytes() != text:
                with note.open("wb") as file:
                    file.write(text)
                    file.flush()
                    os.fsync(file.fileno())
                disk.sync_path(self.path)
