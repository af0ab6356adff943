"""The servers' limits. They are checked here too, so that a request that is too large never
travels, and never ends a stream that other calls share."""

from ._errors import failure

MIB = 1 << 20
REQUEST_BYTES = 16 * MIB
MESSAGE_BYTES = 48 * MIB
REQUEST_ROWS = 10_000
LONGEST_TIMEOUT = 600.0


def check_rows(count: int) -> None:
    if count > REQUEST_ROWS:
        message = f"a request takes at most {REQUEST_ROWS:,} rows or keys, and this has {count:,}"
        raise failure("limit_exceeded", f"{message}; split it")


def check_bytes(size: int) -> None:
    if size > REQUEST_BYTES:
        message = f"a request is at most {REQUEST_BYTES // MIB} MiB, and this has {size:,} bytes"
        raise failure("limit_exceeded", f"{message}; split it")
