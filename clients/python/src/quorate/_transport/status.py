"""The servers' failures, and gRPC's, as errors."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from .. import _wire as wire
from .._errors import QuorateError, broken, failure, silence

_Code = grpc.StatusCode
# What gRPC puts before the cause. Its "UNKNOWN" there could be taken for the outcome.
_PREAMBLE = re.compile(r"^.*last error: [A-Z_]+: (ipv[46]:\S+: )?")
_REASONS = {
    number: name.removeprefix("REASON_").lower()
    for name, number in vars(wire).items()
    if name.startswith("REASON_") and number
}
# For a reason of a later release.
_NEAREST_REASONS = {
    code.value[0]: reason
    for code, reason in {
        _Code.INVALID_ARGUMENT: "bad_input",
        _Code.NOT_FOUND: "bad_input",
        _Code.ALREADY_EXISTS: "bad_input",
        _Code.FAILED_PRECONDITION: "bad_input",
        _Code.OUT_OF_RANGE: "bad_input",
        _Code.UNAUTHENTICATED: "unauthenticated",
        _Code.PERMISSION_DENIED: "denied",
    }.items()
}


def from_failure(source: wire.Failure) -> QuorateError:
    reason = _REASONS.get(source.reason) or _NEAREST_REASONS.get(source.code, "internal")
    return failure(reason, source.message, unknown=source.outcome != wire.OUTCOME_NOT_APPLIED)


def _header(metadata: Iterable[Any] | None, name: str) -> Any:
    return next((value for key, value in metadata or () if key == name), None)


def trace_id_in(metadata: Iterable[Any] | None) -> int | None:
    try:
        return int(_header(metadata, "quorate-trace-id"), 16)
    except (TypeError, ValueError):
        return None


def traced(error: QuorateError, trace_id: int | None) -> QuorateError:
    if trace_id is not None:
        error.trace_id = f"{trace_id % (1 << 64):016x}"
    return error


def _failure_in(metadata: Iterable[Any] | None) -> wire.Failure | None:
    try:
        status = wire.Status.FromString(_header(metadata, "grpc-status-details-bin") or b"")
        for detail in status.details:
            if detail.type_url.endswith("/quorate.v1.Failure"):
                return wire.Failure.FromString(detail.value)
    except DecodeError:
        pass
    return None


def from_status(status: grpc.aio.AioRpcError, endpoint: str) -> QuorateError:
    """A status that the server did not explain can come after the request has run."""
    trailers = status.trailing_metadata()
    explained = _failure_in(trailers)
    if explained is not None:
        trace_id = trace_id_in(trailers) or trace_id_in(status.initial_metadata())
        return traced(from_failure(explained), trace_id)
    cause = _PREAMBLE.sub("", status.details() or status.code().name)
    match status.code():
        case _Code.UNAUTHENTICATED:
            return failure("unauthenticated", cause)
        case _Code.PERMISSION_DENIED:
            return failure("denied", cause)
        case _Code.UNIMPLEMENTED:
            doubt = "is it Quorate, and as new as this client?"
            return failure("internal", f"{endpoint} does not offer this call; {doubt}")
        case _Code.DEADLINE_EXCEEDED:
            return silence(endpoint, unknown=True)
    return broken(endpoint, cause, unknown=True)
