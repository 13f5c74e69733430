"""Credentials on disk: making a fleet, inviting a device, joining, revoking, and passes."""

import contextlib
import itertools
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

from agent.base.errors import PackmuleError, failing_as
from agent.base.text import read_text
from agent.base.values import suggest
from agent.host import disk, groups
from agent.host.state_folder import StateFolder
from agent.members import orders, roster
from agent.members.rolls import open_roll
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
    devices = []
    for name, _ in outs:
        order = orders.load(folder, name)  # there is one only if the name's records were lost
        devices.append(keys.admit(name, gateway.authority, role, order.marks([]) if order else ()))
    with open_roll(folder, folder.invited) as roll:
        for device, (name, out) in zip(devices, outs, strict=True):
            roll.add(record := _record(folder, name).name, roster.as_text(device.certificate_der))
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
    keys, signed = load_fleet_keys(folder, gateway), load_revocations(folder, gateway)
    revoked = {name.lower(): name for name in signed}
    _check_outs(outs)
    known = _keys_of(folder, gateway, [name for name, _ in outs])
    old = [roster.in_use(theirs, signed) for theirs in known]
    for member in old:
        _refuse_revoked(member.name, revoked)
    devices, entries = [], [] if keep_files else [revocations.ended(member) for member in old]
    for member, theirs in zip(old, known, strict=True):
        kind = orders.REPLACE if keep_files else orders.REPLACE_DROPPING
        order = orders.give(folder, member.name, kind)
        devices.append(keys.admit(member.name, gateway.authority, member.role, order.marks(theirs)))
        entries += [revocations.replaced(member, order.mark), *orders.due(theirs, order, signed)]
    _add_revocations(folder, gateway, entries)
    with open_roll(folder, folder.invited) as roll:
        for theirs, device, (_, out) in zip(known, devices, outs, strict=True):
            record = _record(folder, device.name)
            with contextlib.suppress(FileExistsError):
                roll.add(roster.file_name(theirs[0], roster.REPLACED), record.read_text())
            roll.swap(record.name, roster.as_text(device.certificate_der))
            _write(out, device.to_text())
    return devices


def revoke(folder: StateFolder, name: str, unlisted: bool = False, keep_files: bool = False) -> str:
    """Shut out every key of a device, and return its name as it was given out."""
    gateway = load_identity(folder)
    load_fleet_keys(folder, gateway)
    if unlisted and not _record(folder, name).exists() and name.lower() != gateway.name.lower():
        if keep_files:
            raise PackmuleError(f"with no record of its key, the files of {name} cannot be kept")
        _add_revocations(folder, gateway, [name])
        orders.give(folder, name, orders.REVOKE)
        return name
    (keys,), signed = _keys_of(folder, gateway, [name]), load_revocations(folder, gateway)
    member = roster.in_use(keys, signed)
    if keep_files and revocations.ended(member) in signed:
        raise PackmuleError(f"the files of {member.name} have been discarded for good")
    order = orders.give(folder, name, orders.REVOKE_KEEPING if keep_files else orders.REVOKE)
    entries = orders.due(keys, order, signed)
    if not keep_files:  # this also ends a reprieve, which a standing order leaves alone
        entries += (revocations.ended(key) for key in keys if revocations.shut(key) in signed)
    _add_revocations(folder, gateway, entries)
    return member.name


def give_pass(folder: StateFolder, name: str) -> tuple[passes.Pass, str]:
    """The carrier's valid pass, made now if there is none, and its token. No token is kept."""
    keys = load_fleet_keys(folder, gateway := load_identity(folder))
    valid = (each for each, withdrawn in load_passes(folder).items() if not withdrawn)
    if not (held := next((each for each in valid if each.name.lower() == name.lower()), None)):
        held = _next_pass(name, load_revocations(folder, gateway))
        with open_roll(folder, folder.path / _PASSES) as roll:
            roll.add(f"{held.name}.{held.serial}", "")
    return held, passes.sign(keys, held)


def withdraw_pass(folder: StateFolder, name: str) -> str | None:
    """Withdraw every pass of this carrier, even one that was given after the folder's backup.

    Returns the name as it was given out, or None if there is no record of that.
    """
    gateway, given = load_identity(folder), load_passes(folder)
    theirs = [each for each in given if each.name.lower() == name.lower()]
    newest = _next_pass(name, load_revocations(folder, gateway))
    # Nodes of older releases know a withdrawal only by the pass's serial.
    by_serial = (revocations.withdrawn(each.serial) for each in (*theirs, newest))
    _add_revocations(folder, gateway, [revocations.new_withdrawal(name), *by_serial])
    return theirs[0].name if theirs else None


def _next_pass(name: str, revoked: Collection[str]) -> passes.Pass:
    made = (passes.new(name, generation) for generation in itertools.count())
    return next(each for each in made if not revocations.refuses(revoked, each))


def load_passes(folder: StateFolder) -> dict[passes.Pass, bool]:
    """Every pass on record, each with whether it has been withdrawn."""
    gateway, roll = load_identity(folder), folder.path / _PASSES
    load_fleet_keys(folder, gateway)
    signed = load_revocations(folder, gateway)
    with failing_as(f"cannot read {roll}"):
        paths = sorted(roll.iterdir()) if roll.exists() else []
    given = (passes.Pass(p.stem, p.suffix[1:]) for p in paths if not p.name.startswith("."))
    return {each: revocations.refuses(signed, each) for each in given}


def record_learned(folder: StateFolder, member: Member, certificate: bytes) -> None:
    """Keep the certificate of a member that the collector has heard of but has no record of."""
    record = _record(folder, member.name)
    name = roster.file_name(member, roster.LEARNED) if record.exists() else record.name
    with open_roll(folder, folder.invited) as roll, contextlib.suppress(FileExistsError):
        roll.add(name, roster.as_text(certificate))


def _record(folder: StateFolder, name: str) -> Path:
    """The file that keeps an invited member's certificate.

    Its name is in lower case, because two nodes must not share a folder in an inbox that ignores
    letter case.
    """
    return folder.invited / f"{node_name(name).lower()}{roster.CURRENT}"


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


def _keys_of(folder: StateFolder, gateway: Identity, names: Sequence[str]) -> list[list[Member]]:
    """All the keys on record for each of these names, each list beginning with `_record`'s."""
    known = roster.Roster(folder.invited, lambda der: read_member(der, gateway.authority)).keys()
    for name in names:
        if name.lower() == gateway.name.lower():
            raise PackmuleError(
                f"{name} holds the fleet's keys, so only a new fleet can replace it"
            )
        if not (record := _record(folder, name)).exists():
            hint = suggest(name.lower(), known) if known else "nobody has been invited"
            raise PackmuleError(f"this fleet has no node named {name}; {hint}")
        try:
            read_member(roster.certificate_in(record), gateway.authority)
        except (ValueError, NotAuthenticError) as error:
            raise PackmuleError(f"{record} is damaged: restore it from a backup") from error
    return [known[name.lower()] for name in names]


def _add_revocations(folder: StateFolder, gateway: Identity, entries: list[str]) -> None:
    keys, signed = load_fleet_keys(folder, gateway), load_revocations(folder, gateway)
    record_revocations(folder, signed | sign_revocations(keys, entries, signed))


def sign_revocations(
    keys: FleetKeys, entries: Sequence[str], earlier: Iterable[str]
) -> dict[str, bytes]:
    if entries and len({*earlier, *entries}) > MAX_REVOKED:
        raise PackmuleError(f"a fleet can hold {MAX_REVOKED} revocations at most: start a new one")
    return {entry: signatures.sign_revocation(keys, entry) for entry in entries}


def record_revocations(folder: StateFolder, signed: Mapping[str, bytes]) -> None:
    with open_roll(folder, folder.revoked) as roll:
        for entry, signature in signed.items():
            if os.path.lexists(folder.revoked / entry):
                roll.give_to_owner(entry)  # an earlier run may have been cut short
            else:
                with contextlib.suppress(FileExistsError):  # the daemon and a command may race
                    roll.add(entry, signature.hex() + "\n")


def load_revocations(folder: StateFolder, identity: Identity) -> dict[str, bytes]:
    """The signatures that were made in this folder or have come from the fleet, by entry."""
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
