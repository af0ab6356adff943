"""Errors, sorted by what the caller must do."""

from __future__ import annotations

from typing import Any


class QuorateError(Exception):
    """A failed call. Its class says what became of the request, and `reason` says why."""

    reason: str
    """Such as `too_few_copies`, `timeout` or `unknown_relation`. More may be added."""
    trace_id: str | None = None
    """Finds the attempt that failed in the servers' logs, if it has an id there."""

    def __init__(self, message: str, reason: str = "internal") -> None:
        super().__init__(message)
        self.reason = reason


class BadInputError(QuorateError):
    """The request is wrong, and changed nothing. Sending it again won't help."""


class GapError(BadInputError):
    """A watch can't go on without missing changes. Start it again, with the initial rows."""


class DeniedError(QuorateError):
    """The token is missing, wrong or too narrow. Nothing was changed."""


class NotAppliedError(QuorateError):
    """The cluster could not serve the request now, and stored nothing. It is safe to send again."""


class UnknownOutcomeError(QuorateError):
    """The write may have taken effect, or may still do so. A read never fails this way."""

    request_id: str | None = None
    """If the request had one. Sent again with this id within the hour, it runs at most once."""


_CLASSES: dict[str, type[QuorateError]] = {
    "bad_input": BadInputError,
    "limit_exceeded": BadInputError,
    "unknown_relation": BadInputError,
    "already_exists": BadInputError,
    "relation_changed": BadInputError,
    "gap": GapError,
    "unauthenticated": DeniedError,
    "denied": DeniedError,
}


def failure(reason: str, message: str, *, unknown: bool = False) -> QuorateError:
    kind = UnknownOutcomeError if unknown else _CLASSES.get(reason, NotAppliedError)
    return kind(message, reason)


def restated(error: QuorateError, *, unknown: bool | None = None, advice: str = "") -> QuorateError:
    """A copy, with another outcome or with advice. Callers must not share one traceback."""
    if unknown is None:
        unknown = isinstance(error, UnknownOutcomeError)
    copy = failure(error.reason, f"{error}\n  {advice}" if advice else str(error), unknown=unknown)
    copy.trace_id = error.trace_id
    return copy


def bad_input(message: str) -> QuorateError:
    return failure("bad_input", message)


def wrong_type(what: str, wanted: str, value: Any) -> QuorateError:
    return bad_input(f"{what} must be {wanted}, not {type(value).__name__}")


def silence(endpoint: str, *, unknown: bool) -> QuorateError:
    return failure("timeout", f"{endpoint} did not answer within the timeout", unknown=unknown)


def broken(endpoint: str, cause: str, *, unknown: bool = False) -> QuorateError:
    return failure("unreachable", f"the connection to {endpoint} broke: {cause}", unknown=unknown)


def unexpected_answer() -> QuorateError:
    """An answer that breaks the protocol says nothing of what the request did."""
    return failure("internal", "the server's answer does not fit the request", unknown=True)


def closed() -> QuorateError:
    return bad_input("the client is closed")
