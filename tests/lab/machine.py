"""One virtual machine, under software emulation and with no network card."""

import base64
import contextlib
import io
import json
import shlex
import socket
import subprocess
import tarfile
import time

from tests.system.installer import run

_PATIENCE_S = 1800
_KERNEL_OPTIONS = "root=/dev/vda ro console=ttyS0 quiet fsck.repair=yes mitigations=off norandmaps"


class Machine:
    """Its disk is an overlay on the image, and keeps its content from one boot to the next.

    Cutting the power ends QEMU, so all that the kernel had not yet sent to a disk is lost.
    """

    def __init__(self, image, folder, cores=2):
        self.folder, self._image, self._cores = folder, image, cores
        self._disk, self._qemu = folder / "card.qcow2", None
        self.kernel_options = _KERNEL_OPTIONS
        self._plugged = {}  # the files of the USB drives, by name
        folder.mkdir(parents=True, exist_ok=True)
        run("qemu-img", "create", "-q", "-f", "qcow2", "-F", "raw", "-b", image.disk, self._disk)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.cut_power()

    def boot(self):
        """Returns as soon as scripts can run, which is before most services have started."""
        command = [
            *shlex.split("qemu-system-x86_64 -accel tcg -cpu Nehalem -m 1500 -nic none"),
            *("-smp", str(self._cores), "-serial", f"file:{self.folder}/console.log"),
            *("-chardev", f"file,id=told,path={self.folder}/told,append=on"),
            *shlex.split("-nodefaults -display none -no-reboot -device qemu-xhci"),
            *("-kernel", self._image.kernel, "-initrd", self._image.initrd),
            *("-append", self.kernel_options, "-serial", "chardev:told"),
            *("-drive", f"file={self._disk},if=virtio,format=qcow2"),
            *("-device", "virtio-serial", "-device", "virtserialport,chardev=shell,nr=1"),
            *("-mon", "chardev=monitor,mode=control"),
        ]
        pairs = {name: socket.socketpair() for name in ("shell", "monitor")}
        for name, (_, theirs) in pairs.items():
            command += "-chardev", f"socket,id={name},fd={theirs.fileno()}"
        self._qemu = subprocess.Popen(command, pass_fds=[p[1].fileno() for p in pairs.values()])
        self._shell, self._monitor = (_lines(*pair) for pair in pairs.values())
        self._ask_qemu("qmp_capabilities")
        for name, path in list(self._plugged.items()):
            self.plug(name, path)
        assert self._shell.readline() == "ready\n", f"it did not boot: see {self.folder}"
        return self

    def cut_power(self):
        if self._qemu:
            self._qemu.kill()
            self._qemu.wait()
            for each in (self._shell, self._monitor):
                with contextlib.suppress(OSError):
                    each.close()
            self._qemu = None

    def sh(self, script):
        """Runs a script as root, and returns what it printed."""
        print(base64.b64encode(script.encode()).decode(), file=self._shell, flush=True)
        status, _, output = self._shell.readline().partition(" ")
        said = base64.b64decode(output).decode(errors="replace")
        assert status == "0", f"{script[:500]}\n{said}"
        return said

    def told(self):
        """What programs have written to the second serial port, over all boots."""
        return (self.folder / "told").read_text(errors="replace")

    @contextlib.contextmanager
    def journal_on_failure(self):
        try:
            yield
        except AssertionError:
            with contextlib.suppress(Exception):  # its power may be off
                journal = self.sh("journalctl --no-pager -n 3000 -o short-monotonic")
                (path := self.folder / "journal.log").write_text(journal)
                print(f"The machine's journal is in {path}.")
            raise

    def succeeds(self, script):
        return self.sh(f"if (set -e; {script}) >/dev/null 2>&1; then echo yes; fi") == "yes\n"

    def put(self, path, folder):
        """Copies a file or a folder of the host into a folder of the machine."""
        with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as archive:
            archive.add(path, path.name)
        text = base64.encodebytes(packed.getvalue()).decode()
        self.sh(f"mkdir -p {folder}; base64 -d <<END | tar -C {folder} -xz\n{text}END")

    def plug(self, name, path):
        """Plugs in a USB drive. It stays in over a power cut."""
        self._plugged[name] = path
        drive = f"drive_add 0 if=none,id={name},format=raw,file={path}"
        assert "OK" in self._ask_qemu("human-monitor-command", **{"command-line": drive})
        self._ask_qemu("device_add", driver="usb-storage", id=name, drive=name, serial=name)

    def pull(self, name):
        del self._plugged[name]
        self._ask_qemu("device_del", id=name)
        while f"{name} " in self._ask_qemu(
            "human-monitor-command", **{"command-line": "info block"}
        ):
            time.sleep(0.1)

    def _ask_qemu(self, command, **arguments):
        question = json.dumps({"execute": command, "arguments": arguments})
        print(question, file=self._monitor, flush=True)
        while not {"return", "error"} & (answer := json.loads(self._monitor.readline())).keys():
            pass
        assert "return" in answer, answer
        return answer["return"]


def _lines(ours, theirs):
    theirs.close()
    with ours:
        ours.settimeout(_PATIENCE_S)
        return ours.makefile("rw")
