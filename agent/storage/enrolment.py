"""Credentials on disk: making a fleet, inviting a device, joining and revoking."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from agent.errors import PackmuleError, failing_as
from agent.protocol.messages import MAX_REVOKED
from agent.security import signatures
from agent.security.certificates import DEVICE, Member, NotAuthenticError, node_name, read_member
from agent.security.identity import FleetKeys, Identity
from agent.storage import disk, groups, ownership
from agent.storage.folder import StateFolder
from agent.text import read_text
from agent.tomlfile import suggest


def init(folder: StateFolder, name: str) -> Identity:
    _require_vacant(folder)
    # Keys without an identity are from an `init` that was cut short, or from a backup.
    keys = _read_keys(folder) if folder.fleet_keys.exists() else FleetKeys.generate()
    identity = keys.found(name)
    _make_folder(folder)
    if not folder.fleet_keys.exists():
        _write(folder.fleet_keys, keys.to_text())
    _write(folder.identity, identity.to_text())
    return identity


def invite(folder: StateFolder, name: str, out: Path, role: str = DEVICE) -> Identity:
    gateway = load_identity(folder)
    device = load_fleet_keys(folder, gateway).admit(name, gateway.authority, role)
    # Lower case, because two names must not share a folder in a case-blind inbox.
    record = folder.invited / f"{name.lower()}.pem"
    if record.exists() or name.lower() == gateway.name.lower():
        raise PackmuleError(f"this fleet already has a node named {name}: pick another name")
    for revoked in load_revocations(folder, gateway):
        if revoked.lower() == name.lower():
            raise PackmuleError(f"the name {revoked} was revoked for good: pick another name")
    with _open_roll(folder, folder.invited) as roll:
        roll.add(record.name, device.certificate.public_bytes(Encoding.PEM).decode())
        try:
            _write(out, device.to_text())
        except PackmuleError:
            roll.remove(record.name)
            raise
    return device


def invited(folder: StateFolder, verifier: signatures.Verifier) -> Iterator[Member]:
    """As far as their records can be read."""
    for record in folder.invited.glob("*.pem"):
        with contextlib.suppress(OSError, ValueError, NotAuthenticError):
            yield verifier.member(_certificate_in(record))


def _certificate_in(record: Path) -> bytes:
    return x509.load_pem_x509_certificate(record.read_bytes()).public_bytes(Encoding.DER)


def revoke(folder: StateFolder, name: str, unlisted: bool = False) -> str:
    """Sign and keep a device's revocation. Returns the name as it was given out."""
    gateway = load_identity(folder)
    keys = load_fleet_keys(folder, gateway)
    if name.lower() == gateway.name.lower():
        raise PackmuleError(f"{name} holds the fleet's keys, so only a new fleet can replace it")
    record = folder.invited / f"{node_name(name).lower()}.pem"
    if not record.exists() and not unlisted:
        names = [path.stem for path in folder.invited.glob("*.pem")]
        hint = suggest(name.lower(), names) if names else "nobody has been invited"
        raise PackmuleError(f"this fleet has no node named {name}; {hint}")
    try:
        if record.exists():
            name = read_member(_certificate_in(record), gateway.authority).name
    except (ValueError, NotAuthenticError) as error:
        raise PackmuleError(f"{record} is damaged: restore it from a backup") from error
    revoked = load_revocations(folder, gateway)
    if name not in revoked and len(revoked) >= MAX_REVOKED:
        raise PackmuleError(f"a fleet can revoke {MAX_REVOKED} nodes at most: start a new one")
    with _open_roll(folder, folder.revoked) as roll:
        if name in revoked:
            roll.give_to_owner(name)  # an earlier run may have been cut short
        else:
            roll.add(name, signatures.sign_revocation(keys, name).hex() + "\n")
    return name


def load_revocations(folder: StateFolder, identity: Identity) -> dict[str, bytes]:
    """The signatures that `revoke` made in this folder, by name."""
    found = {}
    with failing_as(f"cannot read {folder.revoked}"):
        paths = sorted(folder.revoked.iterdir()) if folder.revoked.exists() else []
    for path in (path for path in paths if not path.name.startswith(".")):
        try:
            found[path.name] = bytes.fromhex(read_text(path, "revocation"))
        except ValueError:
            found[path.name] = b""
        if not signatures.revocation_is_authentic(identity.authority, path.name, found[path.name]):
            raise PackmuleError(f"{path} is damaged: delete it, and run `packmule revoke` again")
    return found


def join(folder: StateFolder, invite_file: Path) -> Identity:
    identity = _read_identity(invite_file, "invite")
    joined = load_identity(folder) if os.path.exists(folder.identity) else None
    if joined and joined.certificate == identity.certificate:
        return identity
    _require_vacant(folder)
    _make_folder(folder)
    _write(folder.identity, identity.to_text())
    return identity


def load_identity(folder: StateFolder) -> Identity:
    folder.require_node()
    return _read_identity(folder.identity, "identity")


def load_fleet_keys(folder: StateFolder, identity: Identity) -> FleetKeys:
    if not identity.is_collector:
        what = "the edge gateway" if identity.is_edge else "the device"
        raise PackmuleError(
            f"{folder.path} holds {what} {identity.name}, not a gateway with the fleet's keys: "
            "use the folder that `packmule init` made"
        )
    keys = _read_keys(folder)
    if not keys.belong_to(identity):
        raise PackmuleError(f"{folder.fleet_keys} is of another fleet: restore it from a backup")
    return keys


def _read_keys(folder: StateFolder) -> FleetKeys:
    try:
        return FleetKeys.from_text(read_text(folder.fleet_keys, "fleet's keys"))
    except NotAuthenticError as error:
        raise PackmuleError(f"cannot use {folder.fleet_keys}: {error}; restore a backup") from error


def _read_identity(path: Path, what: str) -> Identity:
    try:
        return Identity.from_text(read_text(path, what))
    except NotAuthenticError as error:
        raise PackmuleError(
            f"{path} is not a usable {what}: {error}; get a whole copy from `packmule invite`"
        ) from error


def _require_vacant(folder: StateFolder) -> None:
    if os.path.exists(folder.identity):
        raise PackmuleError(
            f"{folder.path} already holds the node {load_identity(folder).name}: "
            "pick another folder with --state"
        )


def _make_folder(folder: StateFolder) -> None:
    with failing_as(f"cannot make the folder {folder.path}"):
        folder.path.mkdir(mode=0o750, parents=True, exist_ok=True)
    groups.shut_out_shared(folder.path)


def _write(path: Path, text: str) -> None:
    with failing_as(f"cannot write {path}"):
        try:
            disk.write_new(path, text)
        except FileExistsError:
            raise PackmuleError(f"{path} already exists: remove it, or pick another name") from None


class _Roll:
    """`invited` or `revoked`, in which root may write for a daemon of another user.

    The folder is held open, so that its owner cannot swap it for a link to somewhere else.
    """

    def __init__(self, folder: StateFolder, fd: int) -> None:
        self._folder, self._fd = folder, fd

    def add(self, name: str, text: str) -> None:
        with disk.written_beside(self._folder.identity, text) as staged:
            disk.move_without_replacing(staged, self._fd, name)
        self.give_to_owner(name)

    def remove(self, name: str) -> None:
        os.unlink(name, dir_fd=self._fd)

    def give_to_owner(self, name: str) -> None:
        """The daemon must be able to read the record, and its folder."""
        if os.geteuid() != 0:
            return
        top = self._folder.path.stat()
        daemons = top if top.st_uid else self._folder.identity.stat()
        for each in (".", name):
            ownership.give(each, self._fd, ownership.Owner(daemons.st_uid, daemons.st_gid))


@contextlib.contextmanager
def _open_roll(folder: StateFolder, path: Path) -> Iterator[_Roll]:
    as_root = os.geteuid() == 0
    if as_root and path.is_symlink():
        raise PackmuleError(f"{path} is a link, which root does not follow: put the folder there")
    with failing_as(f"cannot write in {path}"):
        with contextlib.suppress(FileExistsError):
            path.mkdir(mode=0o700)
        with disk.opened(path, os.O_DIRECTORY | (ownership.FOR_ROOT if as_root else 0)) as fd:
            yield _Roll(folder, fd)
