# Generated from proto/ by clients/python/tools/generate.py. Do not edit.

from collections.abc import Iterable

from google.protobuf.internal.containers import RepeatedCompositeFieldContainer as _Messages
from google.protobuf.internal.containers import RepeatedScalarFieldContainer as _Scalars
from google.protobuf.message import Message

COLUMN_TYPE_UNSPECIFIED: int
COLUMN_TYPE_STRING: int
COLUMN_TYPE_INT: int
COLUMN_TYPE_BYTES: int
COLUMN_TYPE_FLOAT: int
COLUMN_TYPE_BOOL: int
COLUMN_FORMAT_UNSPECIFIED: int
COLUMN_FORMAT_TIMESTAMP: int
COLUMN_FORMAT_UUID: int
COLUMN_FORMAT_JSON: int
GUARANTEE_UNSPECIFIED: int
GUARANTEE_TUNABLE: int
GUARANTEE_LINEARIZABLE: int
GUARANTEE_SERIALIZABLE: int
REASON_UNSPECIFIED: int
REASON_BAD_INPUT: int
REASON_LIMIT_EXCEEDED: int
REASON_UNKNOWN_RELATION: int
REASON_ALREADY_EXISTS: int
REASON_RELATION_CHANGED: int
REASON_TOO_FEW_COPIES: int
REASON_OVERLOADED: int
REASON_TIMEOUT: int
REASON_CLOCK: int
REASON_DISK_FULL: int
REASON_NOT_READY: int
REASON_NO_MAJORITY: int
REASON_UNAUTHENTICATED: int
REASON_DENIED: int
REASON_INTERNAL: int
REASON_GAP: int
OUTCOME_UNSPECIFIED: int
OUTCOME_NOT_APPLIED: int
OUTCOME_UNKNOWN: int

class Column(Message):
    name: str
    type: int
    format: int
    dropped: bool
    added: bool
    former_name: str
    def __init__(
        self,
        *,
        name: str | None = ...,
        type: int | None = ...,
        format: int | None = ...,
        dropped: bool | None = ...,
        added: bool | None = ...,
        former_name: str | None = ...,
    ) -> None: ...

class Relation(Message):
    name: str
    key: _Messages[Column]
    value: _Messages[Column]
    guarantee: int
    dcs: _Scalars[str]
    replicas: int
    fragments: int
    hash_columns: int
    read_policy: str
    write_policy: str
    id: int
    placement: _Messages[Holding]
    schema_version: int
    routes: _Messages[Route]
    def __init__(
        self,
        *,
        name: str | None = ...,
        key: Iterable[Column] | None = ...,
        value: Iterable[Column] | None = ...,
        guarantee: int | None = ...,
        dcs: Iterable[str] | None = ...,
        replicas: int | None = ...,
        fragments: int | None = ...,
        hash_columns: int | None = ...,
        read_policy: str | None = ...,
        write_policy: str | None = ...,
        id: int | None = ...,
        placement: Iterable[Holding] | None = ...,
        schema_version: int | None = ...,
        routes: Iterable[Route] | None = ...,
    ) -> None: ...

class Route(Message):
    first_fragment: int
    addresses: _Scalars[str]
    def __init__(
        self,
        *,
        first_fragment: int | None = ...,
        addresses: Iterable[str] | None = ...,
    ) -> None: ...

class Holding(Message):
    server: str
    node: int
    fragments: int
    def __init__(
        self,
        *,
        server: str | None = ...,
        node: int | None = ...,
        fragments: int | None = ...,
    ) -> None: ...

class ListRelationsRequest(Message):
    def __init__(
        self,
    ) -> None: ...

class ListRelationsResponse(Message):
    relations: _Messages[Relation]
    def __init__(
        self,
        *,
        relations: Iterable[Relation] | None = ...,
    ) -> None: ...

class DescribeRelationRequest(Message):
    name: str
    def __init__(
        self,
        *,
        name: str | None = ...,
    ) -> None: ...

class CreateRelationRequest(Message):
    relation: Relation
    def __init__(
        self,
        *,
        relation: Relation | None = ...,
    ) -> None: ...

class AlterRelationRequest(Message):
    name: str
    add: _Messages[Column]
    drop: _Scalars[str]
    rename: _Messages[Renaming]
    new_name: str
    read_policy: str
    write_policy: str
    dry_run: bool
    def __init__(
        self,
        *,
        name: str | None = ...,
        add: Iterable[Column] | None = ...,
        drop: Iterable[str] | None = ...,
        rename: Iterable[Renaming] | None = ...,
        new_name: str | None = ...,
        read_policy: str | None = ...,
        write_policy: str | None = ...,
        dry_run: bool | None = ...,
    ) -> None: ...

class Renaming(Message):
    def __init__(
        self,
        **fields: str,
    ) -> None: ...

class AlterRelationResponse(Message):
    relation: Relation
    unconfirmed_dcs: _Scalars[str]
    def __init__(
        self,
        *,
        relation: Relation | None = ...,
        unconfirmed_dcs: Iterable[str] | None = ...,
    ) -> None: ...

class DropRelationRequest(Message):
    name: str
    def __init__(
        self,
        *,
        name: str | None = ...,
    ) -> None: ...

class DropRelationResponse(Message):
    unconfirmed_dcs: _Scalars[str]
    def __init__(
        self,
        *,
        unconfirmed_dcs: Iterable[str] | None = ...,
    ) -> None: ...

class Replacement(Message):
    name: str
    relation_id: int
    def __init__(
        self,
        *,
        name: str | None = ...,
        relation_id: int | None = ...,
    ) -> None: ...

class ReplaceRelationsRequest(Message):
    replacements: _Messages[Replacement]
    def __init__(
        self,
        *,
        replacements: Iterable[Replacement] | None = ...,
    ) -> None: ...

class ReplaceRelationsResponse(Message):
    unconfirmed_dcs: _Scalars[str]
    def __init__(
        self,
        *,
        unconfirmed_dcs: Iterable[str] | None = ...,
    ) -> None: ...

class Value(Message):
    string_value: str
    int_value: int
    bytes_value: bytes
    float_value: float
    bool_value: bool
    def __init__(
        self,
        *,
        string_value: str | None = ...,
        int_value: int | None = ...,
        bytes_value: bytes | None = ...,
        float_value: float | None = ...,
        bool_value: bool | None = ...,
    ) -> None: ...

class Key(Message):
    columns: _Messages[Value]
    def __init__(
        self,
        *,
        columns: Iterable[Value] | None = ...,
    ) -> None: ...

class Row(Message):
    key: _Messages[Value]
    value: _Messages[Value]
    timestamp: int
    expires_at_us: int
    def __init__(
        self,
        *,
        key: Iterable[Value] | None = ...,
        value: Iterable[Value] | None = ...,
        timestamp: int | None = ...,
        expires_at_us: int | None = ...,
    ) -> None: ...

class Predicate(Message):
    text: str
    params: _Messages[Value]
    def __init__(
        self,
        *,
        text: str | None = ...,
        params: Iterable[Value] | None = ...,
    ) -> None: ...

class Failure(Message):
    reason: int
    outcome: int
    message: str
    needed: int
    copies: _Messages[CopyCount]
    code: int
    def __init__(
        self,
        *,
        reason: int | None = ...,
        outcome: int | None = ...,
        message: str | None = ...,
        needed: int | None = ...,
        copies: Iterable[CopyCount] | None = ...,
        code: int | None = ...,
    ) -> None: ...

class CopyCount(Message):
    dc: str
    copies: int
    needed: int
    reached: int
    note: str
    def __init__(
        self,
        *,
        dc: str | None = ...,
        copies: int | None = ...,
        needed: int | None = ...,
        reached: int | None = ...,
        note: str | None = ...,
    ) -> None: ...

class ReadRequest(Message):
    relation: str
    keys: _Messages[Key]
    predicate: Predicate
    policy: str
    page_size: int
    page_token: bytes
    limit: int
    trace: bool
    relation_id: int
    page_timeout_ms: int
    further_reads: _Messages[ReadRequest]
    schema_version: int
    reverse: bool
    select: ColumnNames
    count: bool
    by_keys: bool
    def __init__(
        self,
        *,
        relation: str | None = ...,
        keys: Iterable[Key] | None = ...,
        predicate: Predicate | None = ...,
        policy: str | None = ...,
        page_size: int | None = ...,
        page_token: bytes | None = ...,
        limit: int | None = ...,
        trace: bool | None = ...,
        relation_id: int | None = ...,
        page_timeout_ms: int | None = ...,
        further_reads: Iterable[ReadRequest] | None = ...,
        schema_version: int | None = ...,
        reverse: bool | None = ...,
        select: ColumnNames | None = ...,
        count: bool | None = ...,
        by_keys: bool | None = ...,
    ) -> None: ...

class ColumnNames(Message):
    names: _Scalars[str]
    def __init__(
        self,
        *,
        names: Iterable[str] | None = ...,
    ) -> None: ...

class ReadResponse(Message):
    rows: _Messages[Row]
    next_page_token: bytes
    clock: int
    trace: Trace
    count: int
    def __init__(
        self,
        *,
        rows: Iterable[Row] | None = ...,
        next_page_token: bytes | None = ...,
        clock: int | None = ...,
        trace: Trace | None = ...,
        count: int | None = ...,
    ) -> None: ...

class Mutation(Message):
    key: _Messages[Value]
    value: _Messages[Value]
    delete: bool
    ttl_ms: int
    expires_at_us: int
    def __init__(
        self,
        *,
        key: Iterable[Value] | None = ...,
        value: Iterable[Value] | None = ...,
        delete: bool | None = ...,
        ttl_ms: int | None = ...,
        expires_at_us: int | None = ...,
    ) -> None: ...

class WriteRequest(Message):
    relation: str
    mutations: _Messages[Mutation]
    policy: str
    after: int
    request_id: str
    trace: bool
    relation_id: int
    schema_version: int
    def __init__(
        self,
        *,
        relation: str | None = ...,
        mutations: Iterable[Mutation] | None = ...,
        policy: str | None = ...,
        after: int | None = ...,
        request_id: str | None = ...,
        trace: bool | None = ...,
        relation_id: int | None = ...,
        schema_version: int | None = ...,
    ) -> None: ...

class WriteResponse(Message):
    timestamp: int
    trace: Trace
    def __init__(
        self,
        *,
        timestamp: int | None = ...,
        trace: Trace | None = ...,
    ) -> None: ...

class DeleteWhereRequest(Message):
    relation: str
    predicate: Predicate
    policy: str
    page_size: int
    page_token: bytes
    relation_id: int
    schema_version: int
    def __init__(
        self,
        *,
        relation: str | None = ...,
        predicate: Predicate | None = ...,
        policy: str | None = ...,
        page_size: int | None = ...,
        page_token: bytes | None = ...,
        relation_id: int | None = ...,
        schema_version: int | None = ...,
    ) -> None: ...

class DeleteWhereResponse(Message):
    rows: int
    skipped: int
    next_page_token: bytes
    timestamp: int
    def __init__(
        self,
        *,
        rows: int | None = ...,
        skipped: int | None = ...,
        next_page_token: bytes | None = ...,
        timestamp: int | None = ...,
    ) -> None: ...

class WatchRequest(Message):
    relation: str
    predicate: Predicate
    policy: str
    initial: bool
    cursor: str
    relation_id: int
    def __init__(
        self,
        *,
        relation: str | None = ...,
        predicate: Predicate | None = ...,
        policy: str | None = ...,
        initial: bool | None = ...,
        cursor: str | None = ...,
        relation_id: int | None = ...,
    ) -> None: ...

class WatchResponse(Message):
    relation: Relation
    events: _Messages[Event]
    cursor: str
    def __init__(
        self,
        *,
        relation: Relation | None = ...,
        events: Iterable[Event] | None = ...,
        cursor: str | None = ...,
    ) -> None: ...

class Event(Message):
    row: Row
    deleted: bool
    def __init__(
        self,
        *,
        row: Row | None = ...,
        deleted: bool | None = ...,
    ) -> None: ...

class Trace(Message):
    policy: str
    replies: _Messages[TraceReply]
    needed: int
    copies: _Messages[CopyCount]
    def __init__(
        self,
        *,
        policy: str | None = ...,
        replies: Iterable[TraceReply] | None = ...,
        needed: int | None = ...,
        copies: Iterable[CopyCount] | None = ...,
    ) -> None: ...

class TraceReply(Message):
    dc: str
    node: int
    first_fragment: int
    last_fragment: int
    elapsed_us: int
    counted: bool
    note: str
    verdict: str
    server: str
    def __init__(
        self,
        *,
        dc: str | None = ...,
        node: int | None = ...,
        first_fragment: int | None = ...,
        last_fragment: int | None = ...,
        elapsed_us: int | None = ...,
        counted: bool | None = ...,
        note: str | None = ...,
        verdict: str | None = ...,
        server: str | None = ...,
    ) -> None: ...

class Condition(Message):
    relation: str
    key: _Messages[Value]
    exists: bool
    matches: Predicate
    timestamp: int
    relation_id: int
    schema_version: int
    def __init__(
        self,
        *,
        relation: str | None = ...,
        key: Iterable[Value] | None = ...,
        exists: bool | None = ...,
        matches: Predicate | None = ...,
        timestamp: int | None = ...,
        relation_id: int | None = ...,
        schema_version: int | None = ...,
    ) -> None: ...

class Update(Message):
    key: _Messages[Value]
    set: _Messages[Assignment]
    add: _Messages[Assignment]
    ttl_ms: int
    expires_at_us: int
    never_expires: bool
    index_column: str
    def __init__(
        self,
        *,
        key: Iterable[Value] | None = ...,
        set: Iterable[Assignment] | None = ...,
        add: Iterable[Assignment] | None = ...,
        ttl_ms: int | None = ...,
        expires_at_us: int | None = ...,
        never_expires: bool | None = ...,
        index_column: str | None = ...,
    ) -> None: ...

class Assignment(Message):
    column: str
    value: Value
    def __init__(
        self,
        *,
        column: str | None = ...,
        value: Value | None = ...,
    ) -> None: ...

class Operation(Message):
    relation: str
    read: Key
    write: Mutation
    update: Update
    relation_id: int
    schema_version: int
    def __init__(
        self,
        *,
        relation: str | None = ...,
        read: Key | None = ...,
        write: Mutation | None = ...,
        update: Update | None = ...,
        relation_id: int | None = ...,
        schema_version: int | None = ...,
    ) -> None: ...

class TransactRequest(Message):
    conditions: _Messages[Condition]
    on_success: _Messages[Operation]
    on_failure: _Messages[Operation]
    request_id: str
    def __init__(
        self,
        *,
        conditions: Iterable[Condition] | None = ...,
        on_success: Iterable[Operation] | None = ...,
        on_failure: Iterable[Operation] | None = ...,
        request_id: str | None = ...,
    ) -> None: ...

class TransactResponse(Message):
    succeeded: bool
    reads: _Messages[ReadResult]
    timestamp: int
    def __init__(
        self,
        *,
        succeeded: bool | None = ...,
        reads: Iterable[ReadResult] | None = ...,
        timestamp: int | None = ...,
    ) -> None: ...

class ReadResult(Message):
    row: Row
    def __init__(
        self,
        *,
        row: Row | None = ...,
    ) -> None: ...

class PipelineRequest(Message):
    id: int
    timeout_ms: int
    read: ReadRequest
    write: WriteRequest
    transact: TransactRequest
    def __init__(
        self,
        *,
        id: int | None = ...,
        timeout_ms: int | None = ...,
        read: ReadRequest | None = ...,
        write: WriteRequest | None = ...,
        transact: TransactRequest | None = ...,
    ) -> None: ...

class PipelineResponse(Message):
    id: int
    failure: Failure
    read: ReadResponse
    write: WriteResponse
    transact: TransactResponse
    welcome: Welcome
    farewell: Farewell
    def __init__(
        self,
        *,
        id: int | None = ...,
        failure: Failure | None = ...,
        read: ReadResponse | None = ...,
        write: WriteResponse | None = ...,
        transact: TransactResponse | None = ...,
        welcome: Welcome | None = ...,
        farewell: Farewell | None = ...,
    ) -> None: ...

class Welcome(Message):
    home: str
    cluster_id: str
    neighbours: _Scalars[str]
    def __init__(
        self,
        *,
        home: str | None = ...,
        cluster_id: str | None = ...,
        neighbours: Iterable[str] | None = ...,
    ) -> None: ...

class Farewell(Message):
    neighbours: _Scalars[str]
    def __init__(
        self,
        *,
        neighbours: Iterable[str] | None = ...,
    ) -> None: ...

class Status(Message):
    details: _Messages[Detail]
    def __init__(
        self,
        *,
        details: Iterable[Detail] | None = ...,
    ) -> None: ...

class Detail(Message):
    type_url: str
    value: bytes
    def __init__(
        self,
        *,
        type_url: str | None = ...,
        value: bytes | None = ...,
    ) -> None: ...
