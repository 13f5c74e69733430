"""What a device does at each boot with an invite and settings that it finds on its card.

A file leaves the card only when all that it brings is durable, so a boot that is cut short is
simply repeated.
"""

import os
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

from agent.base.errors import PackmuleError, failing_as
from agent.base.text import read_text
from agent.config import config_file
from agent.config.settings import Config
from agent.host.state_folder import StateFolder
from agent.security.certificates import NotAuthenticError
from agent.security.identity import Identity
from agent.setup.firstboot.card import Card
from agent.setup.firstboot.succession import Succession, identity_in
from agent.setup.service import config_trust
from agent.setup.service.acting import as_owner_of
from agent.setup.upgrade import upgrades

_WAITING = (
    "This device has not joined a fleet. Put its NAME.invite, from `packmule invite`, beside this "
    "file, and start the device again."
)
_NOT_DURABLE = (
    "The system forgets all changes when it stops (an overlay file system), so the files stay "
    "here. Turn the overlay off, or queued files will be lost too."
)


class Boot:
    """One boot's handling of the invites and settings on the card.

    Call `run` once, as root. A step that fails does not raise: it adds to `lines`, which are left
    as a note on the card, and sets `failed`.
    """

    def __init__(self, card: Card, folder: StateFolder, install: Callable[[], object]) -> None:
        """`install` sets up the service for the node that is then in the folder."""
        self._card, self._folder, self._install = card, folder, install
        self._succession = Succession(folder)
        self.lines: list[str] = []
        self.failed = False

    def run(self) -> None:
        self._try(self._use_the_card)
        if self.lines or self._card.half_erased:
            joined = identity_in(self._folder)
            who = joined and f"This device is {joined.name}, of fleet {joined.fleet_id}."
            self.lines.insert(0, who or _WAITING)
        elif not self._folder.identity.exists():
            self.lines.append(_WAITING)
        if self.lines:  # with nothing to say, the last note still holds
            self._card.leave_note(self.lines)

    def _use_the_card(self) -> None:
        card, folder = self._card, self._folder
        for file in card.half_erased:
            self._try(card.erase, file)
        invites = dict(self._invites())
        used = self._join(invites) if invites else []
        if not folder.identity.exists():
            return
        if card.settings and self._try(self._apply, card.settings):
            used.insert(0, card.settings)
        if not used:
            return
        self._install()
        os.sync()
        if _is_overlaid(folder.path):
            raise PackmuleError(_NOT_DURABLE)
        for file in used:
            if self._try(card.erase, file):
                self.lines.append(f"{file.name} was used, and removed.")

    def _invites(self) -> Iterator[tuple[Path, Identity]]:
        for file in self._card.invites:
            try:
                yield file, Identity.from_text(read_text(file, "invite"))
            except NotAuthenticError as error:
                self._fail(f"{file.name} is not a usable invite: {error}; copy it here again")
            except PackmuleError as error:
                self._fail(str(error))

    def _join(self, invites: dict[Path, Identity]) -> list[Path]:
        """Join with the card's invite, and return the invite files that can now be erased.

        The files of the identity that the device ends up with come last.
        """
        present = joined.certificate if (joined := identity_in(self._folder)) else None
        own = [file for file in invites if invites[file].certificate == present]
        # Where invites cannot be removed, an earlier one must not win back at the next boot.
        earlier = [f for f in invites if own and f not in own and self._succession.was(invites[f])]
        new = [file for file in invites if file not in own + earlier]
        if len({invites[file].certificate for file in new}) > 1:
            names = ", ".join(file.name for file in new)
            self._fail(f"There are several invites ({names}), so none was used: leave only one")
            return []
        try:
            settings = config_trust.read_settings(self._folder)[0]
        except PackmuleError:  # the card may bring better ones
            settings = Config()
        with failing_as("cannot join"), as_owner_of(self._folder.path):
            if fate := self._succession.take_on(invites[(new or own)[0]], settings):
                self.lines.append(fate)
        return earlier + own + new

    def _apply(self, file: Path) -> None:
        try:
            config_file.load(file, required=True)
        except PackmuleError as error:
            raise PackmuleError(f"The settings were not changed: {error}") from error
        config_trust.write_settings(self._folder, read_text(file, "configuration"))
        if upgrades.are_allowed():
            self.lines += upgrades.set_hook(self._folder)

    def _try(self, step: Callable[..., object], *arguments: Path) -> bool:
        try:
            with failing_as(f"cannot write in {self._folder.path}"):
                step(*arguments)
        except PackmuleError as error:
            self._fail(str(error))
            return False
        return True

    def _fail(self, why: str) -> None:
        self.failed = True
        self.lines.append(f"PROBLEM: {why.rstrip('.')}.")


def _is_overlaid(path: Path) -> bool:
    kind = subprocess.run(["stat", "--file-system", "--format=%T", path], capture_output=True)
    return kind.stdout.startswith(b"overlay")
