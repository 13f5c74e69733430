"""Mutual TLS 1.3 between members of one fleet."""

import ssl
from pathlib import Path

from cryptography.hazmat.primitives.serialization import Encoding

from agent.security.identity import Identity


def make_context(identity: Identity, identity_file: Path, server_side: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server_side else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False  # an address says nothing; the certificate names the peer
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(cadata=identity.authority.public_bytes(Encoding.DER))
    context.load_cert_chain(identity_file)
    if server_side:
        context.num_tickets = 0  # every session shows its certificate
    return context
