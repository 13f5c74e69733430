"""Credentials on disk: making a fleet, inviting a device, joining, revoking, and passes."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from cryptography.hazmat.primitives.serialization import Encoding

from agent.base.errors import PackmuleError, failing_as
from agent.base.text import read_text
from agent.base.values import suggest
from agent.host import disk, groups, ownership
from agent.host.state_folder import StateFolder
from agent.members.roster import CURRENT, REPLACED, Roster, certificate_in
from agent.protocol.messages import MAX_REVOKED
from agent.security import passes, revocations, signatures
from agent.security.certificates import DEVICE, Member, NotAuthenticError, node_name, read_member
from agent.security.identity import FleetKeys, Identity

_PASSES = "passes"  # in the state folder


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
    return invite_all(folder, [(name, out)], role)[0]


def invite_all(
    folder: StateFolder, outs: Sequence[tuple[str, Path]], role: str = DEVICE
) -> list[Identity]:
    """Write an invite for each pair of a name and a file, and return the new identities.

    Every name and file is checked before any invite is written.
    """
    gateway = load_identity(folder)
    keys = load_fleet_keys(folder, gateway)
    revoked = {name.lower(): name for name in load_revocations(folder, gateway)}
    for name, _ in outs:
        if _record(folder, name).exists() or name.lower() == gateway.name.lower():
            raise PackmuleError(
                f"this fleet already has a node named {name}: pick another name, or use --replace "
                "if its card has died"
            )
        _refuse_revoked(name, revoked)
    _check_outs(outs)
    devices = [keys.admit(name, gateway.authority, role) for name, _ in outs]
    with _open_roll(folder, folder.invited) as roll:
        for device, (name, out) in zip(devices, outs, strict=True):
            roll.add(record := _record(folder, name).name, _pem(device))
            try:
                _write(out, device.to_text())
            except PackmuleError:
                roll.remove(record)
                raise
    return devices


def replace(
    folder: StateFolder, outs: Sequence[tuple[str, Path]], keep_files: bool
) -> list[Identity]:
    """Give these names to new keys, and shut the old ones out. If cut short, run it again."""
    gateway = load_identity(folder)
    keys = load_fleet_keys(folder, gateway)
    revoked = {name.lower(): name for name in load_revocations(folder, gateway)}
    _check_outs(outs)
    old = [_invited(folder, gateway, name) for name, _ in outs]
    for member in old:
        _refuse_revoked(member.name, revoked)
    entry = revocations.shut if keep_files else revocations.ended
    _add_revocations(folder, gateway, [entry(member) for member in old])
    devices = [keys.admit(member.name, gateway.authority, member.role) for member in old]
    with _open_roll(folder, folder.invited) as roll:
        for member, device, (_, out) in zip(old, devices, outs, strict=True):
            record = _record(folder, member.name)
            with contextlib.suppress(FileExistsError):
                roll.add(f"{record.stem}.{member.fingerprint}{REPLACED}", record.read_text())
            roll.swap(record.name, _pem(device))
            _write(out, device.to_text())
    return devices


def revoke(folder: StateFolder, name: str, unlisted: bool = False, keep_files: bool = False) -> str:
    """Sign and keep a device's revocation. Returns the name as it was given out."""
    gateway = load_identity(folder)
    load_fleet_keys(folder, gateway)
    if unlisted and not _record(folder, name).exists() and name.lower() != gateway.name.lower():
        if keep_files:
            raise PackmuleError(f"with no record of its key, the files of {name} cannot be kept")
        _add_revocations(folder, gateway, [name])
        return name
    member, signed = _invited(folder, gateway, name), load_revocations(folder, gateway)
    if keep_files and revocations.ended(member) in signed:
        raise PackmuleError(f"the files of {member.name} have been discarded for good")
    entries = [revocations.shut(member)]
    if not keep_files:
        roster = Roster(folder.invited, lambda der: read_member(der, gateway.authority))
        keys = [member, *(old for old in roster.members(REPLACED) if old.name == member.name)]
        shut = (key for key in keys if revocations.shut(key) in signed)
        entries = [member.name, *map(revocations.ended, shut)]
    _add_revocations(folder, gateway, entries)
    return member.name


def give_pass(folder: StateFolder, name: str) -> tuple[passes.Pass, str]:
    """The carrier's valid pass, made now if there is none, and its token. No token is kept."""
    keys = load_fleet_keys(folder, load_identity(folder))
    valid = (each for each, withdrawn in load_passes(folder).items() if not withdrawn)
    if not (held := next((each for each in valid if each.name.lower() == name.lower()), None)):
        held = passes.new(name)
        with _open_roll(folder, folder.path / _PASSES) as roll:
            roll.add(f"{held.name}.{held.serial}", "")
    return held, passes.sign(keys, held)


def withdraw_pass(folder: StateFolder, name: str) -> str:
    """Withdraw every pass of this carrier, and return the name as it was given out."""
    given = load_passes(folder)
    if not (theirs := [each for each in given if each.name.lower() == name.lower()]):
        raise PackmuleError(f"no pass was given to {name[:80]}: see `packmule pass --list`")
    entries = [revocations.withdrawn(each.serial) for each in theirs]
    _add_revocations(folder, load_identity(folder), entries)
    return theirs[0].name


def load_passes(folder: StateFolder) -> dict[passes.Pass, bool]:
    """Every pass that was given out, each with whether it has been withdrawn."""
    gateway, roll = load_identity(folder), folder.path / _PASSES
    load_fleet_keys(folder, gateway)
    signed = load_revocations(folder, gateway)
    with failing_as(f"cannot read {roll}"):
        paths = sorted(roll.iterdir()) if roll.exists() else []
    given = (passes.Pass(p.stem, p.suffix[1:]) for p in paths if not p.name.startswith("."))
    return {each: revocations.withdrawn(each.serial) in signed for each in given}


def _record(folder: StateFolder, name: str) -> Path:
    """The file that keeps an invited member's certificate.

    Its name is in lower case, because two nodes must not share a folder in an inbox that ignores
    letter case.
    """
    return folder.invited / f"{node_name(name).lower()}{CURRENT}"


def _pem(device: Identity) -> str:
    return device.certificate.public_bytes(Encoding.PEM).decode()


def _check_outs(outs: Sequence[tuple[str, Path]]) -> None:
    seen = set()
    for name, out in outs:
        if node_name(name).lower() in seen:
            raise PackmuleError(f"{name} is given twice: names differ by more than letter case")
        if os.path.lexists(out):
            raise _in_the_way(out)
        seen.add(name.lower())


def _refuse_revoked(name: str, revoked: Mapping[str, str]) -> None:
    if name.lower() in revoked or not revocations.is_name(name):
        taken = revoked.get(name.lower(), name)
        raise PackmuleError(f"the name {taken} was revoked for good: pick another name")


def _invited(folder: StateFolder, gateway: Identity, name: str) -> Member:
    if name.lower() == gateway.name.lower():
        raise PackmuleError(f"{name} holds the fleet's keys, so only a new fleet can replace it")
    if not (record := _record(folder, name)).exists():
        names = [path.stem for path in folder.invited.glob(f"*{CURRENT}")]
        hint = suggest(name.lower(), names) if names else "nobody has been invited"
        raise PackmuleError(f"this fleet has no node named {name}; {hint}")
    try:
        return read_member(certificate_in(record), gateway.authority)
    except (ValueError, NotAuthenticError) as error:
        raise PackmuleError(f"{record} is damaged: restore it from a backup") from error


def _add_revocations(folder: StateFolder, gateway: Identity, entries: list[str]) -> None:
    keys, signed = load_fleet_keys(folder, gateway), load_revocations(folder, gateway)
    if len({*signed, *entries}) > MAX_REVOKED:
        raise PackmuleError(f"a fleet can revoke {MAX_REVOKED} nodes at most: start a new one")
    with _open_roll(folder, folder.revoked) as roll:
        for entry in entries:
            if entry in signed:
                roll.give_to_owner(entry)  # an earlier run may have been cut short
            else:
                roll.add(entry, signatures.sign_revocation(keys, entry).hex() + "\n")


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
            raise _in_the_way(path) from None


def _in_the_way(path: Path) -> PackmuleError:
    return PackmuleError(f"{path} already exists: remove it, or pick another name")


class _Roll:
    """An open folder of records: `invited`, `revoked` or `passes`.

    Each record is written whole or not at all. Root may write here for a daemon that runs as
    another user, and then gives that user the record.

    The folder is held open, so that its owner cannot swap it for a link to somewhere else.
    """

    def __init__(self, folder: StateFolder, fd: int) -> None:
        self._folder, self._fd = folder, fd

    def add(self, name: str, text: str) -> None:
        with disk.written_beside(self._folder.identity, text) as staged:
            disk.move_without_replacing(staged, self._fd, name)
        self.give_to_owner(name)

    def swap(self, name: str, text: str) -> None:
        with disk.written_beside(self._folder.identity, text) as staged:
            os.replace(staged, name, dst_dir_fd=self._fd)
        disk.sync_folder(self._fd)
        self.give_to_owner(name)

    def remove(self, name: str) -> None:
        os.unlink(name, dir_fd=self._fd)

    def give_to_owner(self, name: str) -> None:
        """As root, give the record and its folder to the daemon's user, who must read them."""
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
