"""The calls, for asyncio. `Client` runs these very ones."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

from . import _arguments as check
from . import _catalog, _fork, _limits, _lock, _reads, _transaction, _watch, _writes
from . import _wire as wire
from ._arguments import Duration, Key
from ._lock import AsyncLock
from ._relation import Guarantee, Relation, Row
from ._session import Session
from ._stream import AsyncStream
from ._transaction import Committed, Condition, Operation
from ._transport.endpoint import Settings, check_token, read_certificate
from ._watch import Event
from ._writes import Deleted


class AsyncClient:
    """A connection to a cluster, for one event loop. Make one, and share it among tasks.

    It connects on first use, to the first of `endpoints` that answers, and moves to another when
    that one fails.

    Args:
        endpoints: Each is `HOST:PORT`. List the nearest first. One str may have several, with
            commas between them.
        timeout: The time for a call with its retries, or for each page of a scan, unless the call
            gives its own. At most 10 minutes.
        ca_certificate: Turns TLS on. The path of a PEM file, or its contents.
        token: Sent with every call. Without TLS it goes only to a loopback address.
        pin_local_policies: Whether `local_one` and `local_quorum` go on meaning the first data
            centre after the client has moved, so that it still reads its own writes.
    """

    def __init__(
        self,
        endpoints: str | Iterable[str],
        *,
        timeout: Duration = 5.0,
        ca_certificate: str | os.PathLike[str] | bytes | None = None,
        token: str | None = None,
        pin_local_policies: bool = True,
    ) -> None:
        settings = Settings(
            min(check.seconds("timeout", timeout), _limits.LONGEST_TIMEOUT),
            None if ca_certificate is None else read_certificate(ca_certificate),
            None if token is None else check_token(token),
        )
        if isinstance(endpoints, str):
            endpoints = endpoints.split(",")
        pin = check.flag("pin_local_policies", pin_local_policies)
        _fork.check()
        self._session = Session(check.listed("endpoints", endpoints), settings, pin)

    async def __aenter__(self) -> AsyncClient:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Closes the connections. Calls under way fail, and held locks are left to expire."""
        await self._session.close()

    @property
    def home(self) -> str | None:
        """The data centre that the client is connected to now."""
        server = self._session.servers.connected()
        return server.dc if server else None

    async def get(
        self, relation: str, key: Key, *, policy: str | None = None, timeout: Duration | None = None
    ) -> Row | None:
        """The row at `key`, or None."""
        deadline, policy = self._session.deadline(timeout), check.optional_text("policy", policy)
        return await _reads.get(self._session, relation, key, policy, deadline)

    async def get_many(
        self,
        relation: str,
        keys: Iterable[Key],
        *,
        policy: str | None = None,
        timeout: Duration | None = None,
    ) -> list[Row | None]:
        """The row or None for each of up to 10,000 keys, in their order."""
        return await _reads.get_many(
            self._session,
            check.text("the relation's name", relation),
            check.listed("keys", keys),
            check.optional_text("policy", policy),
            timeout,
        )

    def scan(
        self,
        relation: str,
        *,
        where: str | None = None,
        params: Iterable[Any] = (),
        reverse: bool = False,
        limit: int | None = None,
        select: Iterable[str] | None = None,
        policy: str | None = None,
        timeout: Duration | None = None,
    ) -> AsyncStream[Row]:
        """The rows that pass `where`, in key order, fetched a page at a time.

        Each `?` in `where` stands for the next of `params`. With `select`, a row has only its key
        and those columns. If the server fails, the scan goes on at another and gives every row
        once. On a serializable relation it is one snapshot, so there it fails instead.
        """
        request = _read_request(relation, where, params, policy)
        request.reverse = check.flag("reverse", reverse)
        request.limit = 0 if limit is None else check.number("limit", limit, 0, 64)
        if select is not None:
            names = [
                check.text("a name in select", name) for name in check.listed("select", select)
            ]
            request.select.SetInParent()
            request.select.names.extend(dict.fromkeys(names))
        cursor = _reads.Cursor(self._session, request, timeout, is_empty=limit == 0)
        return AsyncStream(_reads.scan(cursor), self._session.tasks)

    async def count(
        self,
        relation: str,
        *,
        where: str | None = None,
        params: Iterable[Any] = (),
        policy: str | None = None,
        timeout: Duration | None = None,
    ) -> int:
        """How many rows pass `where`. None of them is sent to the client."""
        request = _read_request(relation, where, params, policy)
        request.count, request.page_size = True, _limits.REQUEST_ROWS
        return await _reads.count(_reads.Cursor(self._session, request, timeout))

    async def put(
        self,
        relation: str,
        row: Mapping[str, Any],
        *,
        ttl: Duration | None = None,
        expires_at: datetime | None = None,
        policy: str | None = None,
        request_id: str | None = None,
        timeout: Duration | None = None,
    ) -> int:
        """Replaces a whole row, and gives the write's stamp. Columns that are left out are null."""
        expiry = check.expiry(ttl, expires_at)
        return await _writes.write(
            self._session, relation, [row], expiry, policy, request_id, timeout
        )

    async def put_many(
        self,
        relation: str,
        rows: Iterable[Mapping[str, Any]],
        *,
        ttl: Duration | None = None,
        expires_at: datetime | None = None,
        policy: str | None = None,
        request_id: str | None = None,
        timeout: Duration | None = None,
    ) -> int:
        """Puts up to 10,000 rows with distinct keys, under one stamp, which is 0 for no rows. It is
        atomic only on a serializable relation."""
        rows, expiry = check.listed("rows", rows), check.expiry(ttl, expires_at)
        return await _writes.write(
            self._session, relation, rows, expiry, policy, request_id, timeout
        )

    async def delete(
        self,
        relation: str,
        key: Key,
        *,
        policy: str | None = None,
        request_id: str | None = None,
        timeout: Duration | None = None,
    ) -> int:
        """Deletes the row at `key`, if there is one, and gives the delete's stamp."""
        return await _writes.write(
            self._session, relation, [key], None, policy, request_id, timeout
        )

    async def delete_many(
        self,
        relation: str,
        keys: Iterable[Key],
        *,
        policy: str | None = None,
        request_id: str | None = None,
        timeout: Duration | None = None,
    ) -> int:
        """Deletes the rows at up to 10,000 distinct keys, as `put_many` writes them."""
        keys = check.listed("keys", keys)
        return await _writes.write(self._session, relation, keys, None, policy, request_id, timeout)

    async def delete_where(
        self,
        relation: str,
        where: str,
        params: Iterable[Any] = (),
        *,
        policy: str | None = None,
        timeout: Duration | None = None,
    ) -> Deleted:
        """Deletes the rows that pass `where`, a page at a time, and says how many they were.

        It is not atomic, and a row that is written meanwhile may stay. A failure after some rows
        have gone is an `UnknownOutcomeError`. It is safe to run again.
        """
        request = wire.DeleteWhereRequest(
            relation=check.text("the relation's name", relation),
            predicate=check.predicate(check.text("where", where), params),
            policy=check.optional_text("policy", policy),
        )
        return await _writes.delete_where(self._session, request, timeout)

    async def update(
        self,
        relation: str,
        key: Key,
        *,
        set: Mapping[str, Any] | None = None,
        add: Mapping[str, float] | None = None,
        ttl: Duration | None = None,
        expires_at: datetime | None = None,
        never_expires: bool = False,
        request_id: str | None = None,
        timeout: Duration | None = None,
    ) -> Row:
        """Sets some columns of a row in a serializable relation, adds to others, and gives the row
        as it then is. Updates of one key never conflict.

        A missing row is created, and null counts as zero. The row keeps its expiry, unless the
        call gives one or takes it away.
        """
        step = Operation.update(
            relation,
            key,
            set=set,
            add=add,
            ttl=ttl,
            expires_at=expires_at,
            never_expires=never_expires,
        )
        done = await self.transact(then=[step], request_id=request_id, timeout=timeout)
        return _transaction.only_row(done)

    async def transact(
        self,
        *,
        when: Iterable[Condition] = (),
        then: Iterable[Operation] = (),
        otherwise: Iterable[Operation] = (),
        request_id: str | None = None,
        timeout: Duration | None = None,
    ) -> Committed:
        """Runs `then` if every condition in `when` holds, and else `otherwise`, atomically, over
        serializable relations. It runs at most once, however often the client has to send it."""
        deadline = self._session.deadline(timeout)
        return await _transaction.transact(
            self._session, deadline, when, then, otherwise, request_id
        )

    def watch(
        self,
        relation: str,
        *,
        where: str | None = None,
        params: Iterable[Any] = (),
        initial: bool = False,
        cursor: str | None = None,
        policy: str | None = None,
        patience: Duration = _watch.DEFAULT_PATIENCE,
    ) -> AsyncStream[Event]:
        """The changes to the rows whose key columns pass `where`, from the first `Bookmark` on.

        With `initial` it begins with the present rows, and with `cursor` it goes on from a
        bookmark instead. When its server fails it goes on at another, and tries to for as long as
        `patience`. It raises `GapError` rather than miss a change.
        """
        request = wire.WatchRequest(
            relation=check.text("the relation's name", relation),
            predicate=check.predicate(where, params),
            initial=check.flag("initial", initial),
            cursor=check.optional_text("cursor", cursor),
            policy=check.optional_text("policy", policy),
        )
        patience = check.seconds("patience", patience, zero=True)
        follower = _watch.Follower(self._session, request, patience)
        return AsyncStream(follower.batches(), self._session.tasks)

    def lock(self, name: str, *, ttl: Duration = _lock.DEFAULT_TTL) -> AsyncLock:
        """The lock `name`, which `with` or `acquire` then takes. `ttl` is how long it outlasts a
        holder that has stopped renewing it."""
        return AsyncLock(self._session, name, ttl)

    async def relations(self, *, timeout: Duration | None = None) -> list[Relation]:
        """Every relation, in the order of their names."""
        return await _catalog.relations(self._session, self._session.deadline(timeout))

    async def relation(self, name: str, *, timeout: Duration | None = None) -> Relation:
        """The relation `name`, as the server has it now."""
        return (await self._session.describe(name, self._session.deadline(timeout))).public()

    async def create_relation(
        self,
        name: str,
        *,
        key: Mapping[str, str],
        value: Mapping[str, str] | None = None,
        guarantee: Guarantee = "tunable",
        dcs: Iterable[str] = (),
        replicas: int | None = None,
        fragments: int | None = None,
        hash_columns: int | None = None,
        read_policy: str | None = None,
        write_policy: str | None = None,
        timeout: Duration | None = None,
    ) -> Relation:
        """Creates a relation. `key` and `value` give each column's type, as in `{"id": "int"}`."""
        relation = wire.Relation(
            name=check.text("the relation's name", name),
            key=_catalog.columns("key", key),
            value=_catalog.columns("value", value),
            guarantee=_catalog.guarantee(guarantee),
            dcs=[check.text("a name in dcs", dc) for dc in check.listed("dcs", dcs)],
            replicas=_catalog.count("replicas", replicas),
            fragments=_catalog.count("fragments", fragments),
            hash_columns=_catalog.count("hash_columns", hash_columns),
            read_policy=check.optional_text("read_policy", read_policy),
            write_policy=check.optional_text("write_policy", write_policy),
        )
        return await _catalog.create(self._session, relation, self._session.deadline(timeout))

    async def alter_relation(
        self,
        name: str,
        *,
        add: Mapping[str, str] | None = None,
        drop: Iterable[str] = (),
        rename: Mapping[str, str] | None = None,
        new_name: str | None = None,
        read_policy: str | None = None,
        write_policy: str | None = None,
        timeout: Duration | None = None,
    ) -> Relation:
        """Alters a relation's value columns, name or default policies, all at once. `drop` and
        `rename` go by the names from before."""
        request = wire.AlterRelationRequest(
            name=check.text("the relation's name", name),
            add=_catalog.columns("add", add),
            drop=[check.text("a name in drop", column) for column in check.listed("drop", drop)],
            rename=[
                wire.Renaming(**{"from": old, "to": check.text("a name in rename", new)})
                for old, new in check.named("rename", rename).items()
            ],
            new_name=check.optional_text("new_name", new_name),
            read_policy=check.optional_text("read_policy", read_policy),
            write_policy=check.optional_text("write_policy", write_policy),
        )
        return await _catalog.alter(self._session, request, self._session.deadline(timeout))

    async def drop_relation(self, name: str, *, timeout: Duration | None = None) -> None:
        """Removes a relation and all its rows."""
        name = check.text("the relation's name", name)
        await _catalog.drop(self._session, name, self._session.deadline(timeout))


def _read_request(
    relation: str, where: str | None, params: Iterable[Any], policy: str | None
) -> wire.ReadRequest:
    return wire.ReadRequest(
        relation=check.text("the relation's name", relation),
        predicate=check.predicate(where, params),
        policy=check.optional_text("policy", policy),
    )
