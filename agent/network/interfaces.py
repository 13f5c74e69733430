"""This host's addresses, and word from the kernel when they change."""

import asyncio
import contextlib
import ipaddress
import socket
import sys
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import ifaddr

from agent.network.metered import unfit

_LINKS_AND_ADDRESSES = 0x1 | 0x10 | 0x100  # RTMGRP_LINK, RTMGRP_IPV4_IFADDR, RTMGRP_IPV6_IFADDR


class LocalAddress(NamedTuple):
    ifindex: int
    interface: ipaddress.IPv4Interface | ipaddress.IPv6Interface


def why_left_out(name: str, metered: Collection[str]) -> str:
    """Why discovery skips this interface unless the settings name it; empty if it does not."""
    return "metered" if name in metered else unfit(name.partition(":")[0])


def local_addresses(names: Collection[str], metered: Collection[str] = ()) -> set[LocalAddress]:
    """The addresses of the named interfaces, or if none is named, of all that suit discovery."""
    return {
        LocalAddress(
            adapter.index or 0,
            ipaddress.ip_interface(
                f"{ip.ip if isinstance(ip.ip, str) else ip.ip[0]}/{ip.network_prefix}"
            ),
        )
        for adapter in ifaddr.get_adapters()
        if (adapter.nice_name in names if names else not why_left_out(adapter.nice_name, metered))
        for ip in adapter.ips
    }


@contextlib.contextmanager
def watching(changed: Callable[[], None]) -> Iterator[None]:
    """Call back on every link or address event. Without netlink, callers rely on polling."""
    with contextlib.ExitStack() as stack:
        if sys.platform == "linux":
            with contextlib.suppress(OSError):  # a sandbox may forbid netlink
                netlink = stack.enter_context(socket.socket(socket.AF_NETLINK, socket.SOCK_RAW))
                netlink.setblocking(False)
                netlink.bind((0, _LINKS_AND_ADDRESSES))
                loop = asyncio.get_running_loop()
                loop.add_reader(netlink, _drain, netlink, changed)
                stack.callback(loop.remove_reader, netlink)
        yield


def _drain(netlink: socket.socket, changed: Callable[[], None]) -> None:
    with contextlib.suppress(OSError):  # an overrun also means that something changed
        while netlink.recv(65536):
            pass
    changed()
