"""TLS towards the broker: whom to trust, what to show, and what a failure means."""

import ssl
from pathlib import Path
from typing import NoReturn

from agent.base.address import Broker
from agent.base.errors import PackmuleError, reason
from agent.config.settings import Config

# OpenSSL's words for what only VERIFY_X509_STRICT refuses.
_STRICT = (
    "key usage extension",
    "not marked critical",
    "key identifier",
    "path length",
    "without key usage",
)
_CLIENT_ALERTS = ("certificate required", "unknown ca", "bad certificate", "certificate expired")


def make_context(broker: Broker, config: Config) -> ssl.SSLContext | None:
    authority, certificate, key = config.mqtt_ca_file, config.mqtt_cert_file, config.mqtt_key_file
    if key and not certificate:
        raise PackmuleError("mqtt_key_file needs its certificate: set mqtt_cert_file")
    if not broker.tls:
        if authority or certificate:
            setting = "mqtt_ca_file" if authority else "mqtt_cert_file"
            raise PackmuleError(f"{setting} needs TLS: write the broker's address with mqtts://")
        return None
    _require_certificate(authority)
    _require_certificate(certificate)
    context = ssl.create_default_context(cafile=authority)
    if certificate:
        _show(context, certificate, key or certificate)
    return context


def cure_for(cause: str) -> str | None:
    """The cure for a TLS failure, or None. It goes by the text, which is all that aiomqtt keeps."""
    words = cause.lower()
    if "certificate verify failed" not in words:
        if any(alert in words for alert in _CLIENT_ALERTS):
            return "set `mqtt_cert_file` and `mqtt_key_file` to a certificate that the broker takes"
        return None
    if any(each in words for each in _STRICT):
        return (
            "Python 3.13 and later check certificates strictly, so issue them again: the "
            "authority's with basicConstraints=critical,CA:TRUE and keyUsage=keyCertSign, "
            "and the broker's with authorityKeyIdentifier=keyid"
        )
    if "expired" in words or "not yet valid" in words:
        return "check this host's date, and the dates of the broker's certificate"
    if "mismatch" in words:
        return "dial the broker by a name that its certificate has"
    return "set `mqtt_ca_file` to the authority that signed the broker's certificate"


def _require_certificate(path: Path | None) -> None:
    """Raise if the file holds no certificate. OpenSSL's own error would not name the file."""
    try:
        if path:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except OSError as error:
        cause = "it holds no certificate" if isinstance(error, ssl.SSLError) else reason(error)
        raise PackmuleError(f"cannot use {path}: {cause}") from error


def _show(context: ssl.SSLContext, certificate: Path, key: Path) -> None:
    def locked() -> NoReturn:  # OpenSSL would ask at the terminal
        raise PackmuleError(f"cannot use {key}: it has a passphrase; remove it with `openssl pkey`")

    try:
        context.load_cert_chain(certificate, key, locked)
    except ssl.SSLError as error:
        cause = "it holds no private key; name the file that does in mqtt_key_file"
        if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            cause = f"it is not the key of {certificate}"
        elif error.reason:
            cause = reason(error)
        raise PackmuleError(f"cannot use {key}: {cause}") from error
    except OSError as error:
        raise PackmuleError(f"cannot use {key}: {reason(error)}") from error
