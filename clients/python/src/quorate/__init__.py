"""The client of Quorate, a replicated key-value store.

with Client(["127.0.0.1:7401", "127.0.0.1:7402"]) as db:
    db.put("kv", {"key": "greeting", "value": "hello"})
    print(db.get("kv", "greeting"))
"""

import pkgutil

from ._arguments import new_request_id
from ._async_client import AsyncClient
from ._client import Client, Lock, Stream
from ._errors import (
    BadInputError,
    DeniedError,
    GapError,
    NotAppliedError,
    QuorateError,
    UnknownOutcomeError,
)
from ._lock import AsyncLock
from ._relation import Relation, Row
from ._stream import AsyncStream
from ._transaction import Committed, Condition, Operation
from ._watch import Bookmark, DeleteEvent, Event, PutEvent
from ._writes import Deleted

# protoc puts stubs in a package quorate.v1, which this one would otherwise hide.
__path__ = pkgutil.extend_path(__path__, __name__)

__all__ = [
    "AsyncClient",
    "AsyncLock",
    "AsyncStream",
    "BadInputError",
    "Bookmark",
    "Client",
    "Committed",
    "Condition",
    "DeleteEvent",
    "Deleted",
    "DeniedError",
    "Event",
    "GapError",
    "Lock",
    "NotAppliedError",
    "Operation",
    "PutEvent",
    "QuorateError",
    "Relation",
    "Row",
    "Stream",
    "UnknownOutcomeError",
    "new_request_id",
]

# Tracebacks name an error by its module, and should show the one to import it from.
for _name in __all__:
    if _name.endswith("Error"):
        globals()[_name].__module__ = __name__
