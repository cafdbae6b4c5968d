"""Where a broker is and how to log in, checked before anything connects."""

import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from shelljax.errors import InputError

PASSWORD = "SHELLJAX_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "tcp": 1883, "mqtts": 8883, "ssl": 8883}


@dataclass(frozen=True)
class Address:
    """It prints as a URL without the user or the password."""

    host: str
    port: int
    tls: ssl.SSLContext | None
    user: str | None
    password: bytes | None = field(repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"mqtt{'s' if self.tls else ''}://{host}:{self.port}"


def parse(
    url: str,
    password_file: Path | None,
    ca_file: Path | None,
    cert_file: Path | None,
    insecure: bool,
) -> Address:
    """No error repeats the URL, since a password may have been put in it."""
    form = "Write --mqtt as mqtt://HOST, or mqtts://USER@HOST:PORT for TLS."
    if ":" in url.split("://")[-1].rpartition("@")[0]:
        raise InputError(
            f"A password in --mqtt would show in the list of processes. Set {PASSWORD}, or give "
            "--password-file."
        )
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        host, port = parts.hostname, parts.port or _PORTS[parts.scheme]
        (host or "").encode("idna")
    except (ValueError, KeyError):
        raise InputError(form) from None
    if not host or parts.scheme not in _PORTS or parts.path.strip("/") or parts.query:
        raise InputError(form)
    secure = _PORTS[parts.scheme] == _PORTS["mqtts"]
    if not secure and (ca_file or cert_file or insecure):
        raise InputError("--ca-file, --cert-file and --insecure are for TLS. Use mqtts://.")
    password = os.fsencode(os.environ.get(PASSWORD, "")) or None
    if password_file:
        try:
            with password_file.open("rb") as file:
                password = file.readline(65_535).rstrip(b"\r\n")
        except OSError as error:
            # Not even the path, which may be the password itself by mistake.
            raise InputError(f"Cannot read --password-file: {error.strerror}.") from None
    if password and not parts.username:
        raise InputError("A password needs a user. Write --mqtt as mqtts://USER@HOST.")
    tls = _context(ca_file, cert_file, insecure) if secure else None
    return Address(host, port, tls, unquote(parts.username or "") or None, password)


def _context(ca_file: Path | None, cert_file: Path | None, insecure: bool) -> ssl.SSLContext:
    flag = "--ca-file"
    try:
        context = ssl.create_default_context(cafile=ca_file)
        if cert_file:
            flag = "--cert-file"
            context.load_cert_chain(cert_file, password=b"")
    except OSError as error:
        raise InputError(f"Cannot use {flag}, which must be PEM: {error.strerror}.") from None
    if insecure:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def distrusted(address: Address, cause: str) -> InputError:
    """The error for a broker's certificate that fails verification."""
    remedy = "Give its authority in --ca-file."
    if re.search(r"(?i)key usage|key identifier|basic constraints", cause):
        remedy = (
            "Python 3.13 and later require that extension. Make the certificates again, and give "
            "the authority's `-addext keyUsage=critical,keyCertSign,cRLSign`."
        )
    return InputError(f"The certificate of {address} is not trusted: {cause}. {remedy}")


def check_topic(flag: str, topic: str, *, wildcards: bool) -> None:
    """Refuse what a broker would hang up on."""
    levels = topic.split("/")
    if not topic or "\0" in topic or not topic.isprintable() or len(topic.encode()) > 60_000:
        raise InputError(f"{flag} takes a topic, such as plant/pumps.")
    for at, level in enumerate(levels):
        whole = level == "+" or (level == "#" and at == len(levels) - 1)
        if ("+" in level or "#" in level) and not (wildcards and whole):
            rule = "+ must be a whole level, and # the last" if wildcards else "it takes no + or #"
            raise InputError(f"{flag} {topic!r} is no topic: {rule}.")
