"""What the gateway sends out during a chaos run, and what it must know by the end."""

import contextlib

from agent.api.client import ControlConnection
from agent.base.errors import PackmuleError
from tests.world import files_in


class Downlink:
    def __init__(self, gateway):
        self._gateway = gateway
        self.files = {}  # content and recipients, by id
        self.claims = 0

    def send(self, name, data, devices):
        names = [device.folder.path.name for device in devices]
        with contextlib.suppress(PackmuleError), ControlConnection(self._gateway.folder) as client:
            item = client.send(name, [data], len(data), 60, names)
            self.files[item["id"]] = data, devices

    def configure(self, device, days):
        with contextlib.suppress(PackmuleError):
            values = {"deadline": f"{days}d"}
            self._gateway.ask("configure", names=[device.folder.path.name], values=values)

    def check(self, items):
        """The gateway's word that a device has a file must be true."""
        for item in (item for item in items if item["id"] in self.files):
            data, devices = self.files[item["id"]]
            for device in (
                d for d in devices if d.folder.path.name in item.get("delivered_to", ())
            ):
                assert (device.folder.inbox / "gateway" / item["name"]).read_bytes() == data
                self.claims += 1

    def unsettled(self, devices):
        for item_id, (data, recipients) in self.files.items():
            for device in set(recipients) & set(devices):
                if data not in files_in(device.folder.inbox).values():
                    yield f"{item_id} has not reached {device.folder.path.name}"
        try:
            reports = {each["name"]: each for each in self._gateway.ask("fleet")["devices"]}
        except PackmuleError:
            yield "the gateway does not answer"
            return
        for report in (reports[device.folder.path.name] for device in devices):
            applied = all(change["state"] == "applied" for change in report["changes"])
            if report["queued_items"] != 0 or report["awaited_items"] or not applied:
                yield f"the gateway's view of {report['name']} is not at rest: {report}"
