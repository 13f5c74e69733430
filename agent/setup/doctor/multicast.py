"""Whether mDNS can get in on an interface. The probe's TTL is 0, so it stays on this host."""

import secrets
import socket
import struct
import time

from agent.base.errors import reason
from agent.network.interfaces import LocalAddress

_PORT = 5353
_PATIENCE_S = 0.5


def obstacle(local: LocalAddress) -> str:
    """Why mDNS cannot get in at this address; empty if a probe to the group comes back in."""
    probe = secrets.token_bytes(2) + bytes(10)  # a query with no question
    try:
        with _joined(local) as own:
            own.sendto(probe, own.getsockname())
            until_s = time.monotonic() + _PATIENCE_S
            while (left_s := until_s - time.monotonic()) > 0:
                own.settimeout(left_s)
                if own.recv(9000) == probe:
                    return ""
    except TimeoutError:
        pass
    except OSError as error:
        return reason(error)
    return "packets to the mDNS group are dropped"


def _joined(local: LocalAddress) -> socket.socket:
    """Open a socket that has joined the mDNS group.

    It is bound to the group's address, so that it takes no unicast reply meant for the daemon.
    """
    ip = local.interface.ip
    own = socket.socket(socket.AF_INET if ip.version == 4 else socket.AF_INET6, socket.SOCK_DGRAM)
    try:
        own.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        own.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        if ip.version == 4:
            level, group = socket.IPPROTO_IP, "224.0.0.251"
            own.bind((group, _PORT))
            own.setsockopt(level, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + ip.packed)
            own.setsockopt(level, socket.IP_MULTICAST_IF, ip.packed)
            own.setsockopt(level, socket.IP_MULTICAST_TTL, b"\0")
        else:
            level, group = socket.IPPROTO_IPV6, "ff02::fb"
            own.bind((group, _PORT, 0, local.ifindex))
            member = socket.inet_pton(socket.AF_INET6, group) + struct.pack("@I", local.ifindex)
            own.setsockopt(level, socket.IPV6_JOIN_GROUP, member)
            own.setsockopt(level, socket.IPV6_MULTICAST_IF, local.ifindex)
            own.setsockopt(level, socket.IPV6_MULTICAST_HOPS, 0)
    except OSError:
        own.close()
        raise
    return own
