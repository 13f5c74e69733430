"""A node's state folder: where it is, what is in it, and who has it open."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from agent.base.errors import PackmuleError, failing_as
from agent.base.problems import Problem
from agent.host import disk, spare_socket

SYSTEM_FOLDER = Path("/var/lib/packmule")
_MAX_SOCKET_PATH_BYTES = 100


class StateFolder:
    """The paths in a node's state folder, and the locks by which daemons and clients share it.

    Making one touches nothing on disk, and the folder need not exist. It never changes, so any
    thread may use it.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().absolute()
        self.identity = self.path / "identity.pem"
        self.fleet_keys = self.path / "fleet-keys.pem"
        self.invited = self.path / "invited"
        self.revoked = self.path / "revoked"
        self.orders = self.path / "orders"
        self.config = self.path / "config.toml"
        self.http_token = self.path / "http-token"
        self.inbox = self.path / "inbox"
        self.inbox_marks = self.path / "inbox-marks"
        self.damaged = self.path / "damaged"
        self.index = self.path / "store.db"
        self.payload = self.path / "payload"
        self.followed = self.path / "followed"  # a second record of how far each log was read
        self.discarded = self.path / "discarded"  # a second count of the files that were discarded
        self.ballast = self.path / "ballast"
        self.socket = self.path / "control.sock"

    @classmethod
    def find(cls, chosen: Path | None, to_write: bool = False) -> "StateFolder":
        """The chosen folder; else the user's own node, else the system service's if it exists."""
        if chosen is not None:
            return cls(chosen)
        own = cls(Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state") / "packmule")
        usable = os.access(SYSTEM_FOLDER, os.W_OK) if to_write else SYSTEM_FOLDER.is_dir()
        if usable and not os.path.exists(own.identity):
            return cls(SYSTEM_FOLDER)
        return own

    def require_node(self) -> None:
        try:
            self.identity.stat()
        except (FileNotFoundError, NotADirectoryError):
            cure = (
                "run `packmule join INVITE` (a device) or `packmule init` (a gateway), or pick "
                "another folder with --state"
            )
            problem = Problem("identity", f"{self.path} holds no node", cure)
            raise PackmuleError.of(problem) from None
        except PermissionError:
            raise self.not_permitted() from None

    def not_permitted(self) -> PackmuleError:
        cure = "run as its owner or join its group"
        if self.path == SYSTEM_FOLDER:
            cure = "join its group with `sudo usermod -aG packmule $USER`, then log in again"
        cause = f"no permission to use the node in {self.path}"
        return PackmuleError.of(Problem("permissions", cause, cure))

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other daemons out. The kernel lets go when the process ends, however it ends."""
        with failing_as(f"cannot write in {self.path}"):
            fd = disk.open_even_if_read_only(self.path / "lock", os.O_CREAT)
        try:
            try:
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                holder = os.read(fd, 20).decode(errors="replace").strip()
                raise PackmuleError(
                    f"another daemon (process {holder or 'unknown'}) is already running on "
                    f"{self.path}: stop it, or pick another folder with --state"
                ) from None
            with contextlib.suppress(OSError):  # only a hint, and the disk may be full
                os.pwrite(fd, f"{os.getpid():<19}\n".encode(), 0)
            yield
        finally:
            os.close(fd)

    @contextlib.contextmanager
    def announced(self) -> Iterator[None]:
        """Tell clients that a daemon is on its way, before its slow imports. It writes nothing."""
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):  # whatever is wrong is explained later
                stack.callback(os.close, fd := os.open(self.path, os.O_RDONLY))
                fcntl.flock(fd, fcntl.LOCK_SH)
            yield

    def is_announced(self) -> bool:
        with contextlib.ExitStack() as stack:
            try:
                stack.callback(os.close, fd := os.open(self.path, os.O_RDONLY))
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                return isinstance(error, BlockingIOError)
        return False

    @contextlib.contextmanager
    def socket_address(self) -> Iterator[str]:
        """A name for the control socket that fits in a socket address, however deep the folder."""
        if spare := spare_socket.find(self.path):
            yield str(spare)
            return
        if len(os.fsencode(self.socket)) <= _MAX_SOCKET_PATH_BYTES:
            yield str(self.socket)
            return
        if not os.path.isdir("/proc/self/fd"):
            raise PackmuleError(f"the path {self.path} is too long for a socket: use a shorter one")
        fd = os.open(self.path, os.O_RDONLY)
        try:
            yield f"/proc/self/fd/{fd}/{self.socket.name}"
        finally:
            os.close(fd)
