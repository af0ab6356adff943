"""How to reach one server."""

from __future__ import annotations

import ipaddress
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import grpc

from .. import _fork
from .._arguments import text
from .._errors import QuorateError, bad_input, failure, wrong_type
from .._limits import MESSAGE_BYTES

_HOST_AND_PORT = re.compile(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):(\d{1,5})", re.ASCII)
_PEM = b"-----BEGIN CERTIFICATE-----"

# A server that is starting takes a while to say so. Callers still keep to their own deadlines.
_SHORTEST_GREETING_PATIENCE = 3.0


@dataclass(frozen=True)
class Settings:
    timeout: float
    ca_certificate: bytes | None
    token: str | None = field(repr=False)


def read_certificate(source: str | os.PathLike[str] | bytes) -> bytes:
    if isinstance(source, bytes):
        pem = source
    elif isinstance(source, str) and _PEM.decode() in source:
        pem = source.encode()
    elif isinstance(source, str | os.PathLike):
        try:
            pem = Path(source).read_bytes()
        except (OSError, ValueError) as why:
            raise bad_input(f"the CA certificate can't be read: {why}") from None
    else:
        raise wrong_type("ca_certificate", "a path or PEM bytes", source)
    if _PEM not in pem:
        why_not = "it has no BEGIN CERTIFICATE line; give a PEM file, such as ca.pem"
        raise bad_input(f"the CA certificate can't be used: {why_not}")
    return pem


def check_token(token: str) -> str:
    token = text("token", token).strip()
    if not (token.isascii() and token.isprintable()):
        raise bad_input("the token has characters that no token has")
    return token


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Endpoint:
    def __init__(self, address: str, settings: Settings) -> None:
        self.address = text("an endpoint", address).strip()
        parts = _HOST_AND_PORT.fullmatch(self.address)
        if not parts or not 0 < int(parts[3]) < 1 << 16:
            example = "write HOST:PORT, such as 127.0.0.1:7401"
            raise bad_input(f"{self.address!r} is not an endpoint: {example}")
        self._ca_certificate = settings.ca_certificate
        self.has_tls = settings.ca_certificate is not None
        # A token never leaves the machine in clear.
        may_send = settings.token and (self.has_tls or _is_loopback(parts[1] or parts[2]))
        self.metadata = (("authorization", f"Bearer {settings.token}"),) if may_send else ()
        # A silent server is given up while a call still has time to try another.
        self._ping = min(max(settings.timeout / 5, 0.25), 2)
        self._pong = min(max(settings.timeout / 5 * 2, 1), 4 * self._ping)
        self.patience = max(self._ping + self._pong, _SHORTEST_GREETING_PATIENCE)

    def open_channel(self) -> grpc.aio.Channel:
        options = [
            ("grpc.max_receive_message_length", MESSAGE_BYTES),
            ("grpc.keepalive_time_ms", int(self._ping * 1000)),
            ("grpc.keepalive_timeout_ms", int(self._pong * 1000)),
            ("grpc.http2.ping_timeout_ms", int(self._pong * 1000)),
            ("grpc.http2.max_pings_without_data", 0),
            # A failure's details can pass the default of 8 KiB.
            ("grpc.max_metadata_size", 1 << 16),
            # Otherwise a new channel would share an old one's connection, and its backoff.
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.enable_retries", 0),
            ("grpc.service_config_disable_resolution", 1),
            # A proxy from the environment would see a token that is meant for loopback.
            ("grpc.enable_http_proxy", 0),
        ]
        # With the scheme, a host that is named like one of gRPC's schemes is still a host.
        target = f"dns:///{self.address}"
        if self._ca_certificate is None:
            return _fork.track(grpc.aio.insecure_channel(target, options))
        credentials = grpc.ssl_channel_credentials(self._ca_certificate)
        return _fork.track(grpc.aio.secure_channel(target, credentials, options))

    def unreachable(self, why: object) -> QuorateError:
        return failure("unreachable", f"{self.address}: {why}")
