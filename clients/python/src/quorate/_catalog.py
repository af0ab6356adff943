"""Creating, altering and dropping relations."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence

from . import _arguments as check
from . import _wire as wire
from ._errors import bad_input
from ._relation import Relation
from ._schema import GUARANTEES, Schema
from ._session import Session
from ._transport.retry import Repeat
from ._values import TYPES

_CHANGE = Repeat.ONLY_IF_NOT_APPLIED


def columns(what: str, types: Mapping[str, str] | None) -> list[wire.Column]:
    described = []
    for name, spelt in check.named(what, types).items():
        kind = TYPES.get(spelt.lower()) if isinstance(spelt, str) else None
        if kind is None:
            known = ", ".join(f'"{own}"' for own in TYPES)
            raise bad_input(f"{spelt!r} is no type for the column {name}; the types are {known}")
        described.append(wire.Column(name=name, type=kind.base, format=kind.format))
    return described


def guarantee(name: str) -> int:
    for number, own in GUARANTEES.items():
        if own == name:
            return number
    raise bad_input(f"{name!r} is no guarantee; they are {', '.join(GUARANTEES.values())}")


def count(what: str, value: int | None) -> int:
    """On the wire, a zero would silently ask for the default."""
    return 0 if value is None else check.number(what, value, 1, 32)


async def relations(session: Session, deadline: float) -> list[Relation]:
    request = wire.ListRelationsRequest()
    found = await session.unary(
        "Catalog/ListRelations", request, wire.ListRelationsResponse, Repeat.READ, deadline
    )
    return [Schema(relation).public() for relation in found.relations]


async def create(session: Session, relation: wire.Relation, deadline: float) -> Relation:
    request = wire.CreateRelationRequest(relation=relation)
    made = await session.unary("Catalog/CreateRelation", request, wire.Relation, _CHANGE, deadline)
    return session.remember(made).public()


async def alter(session: Session, request: wire.AlterRelationRequest, deadline: float) -> Relation:
    try:
        done = await session.unary(
            "Catalog/AlterRelation", request, wire.AlterRelationResponse, _CHANGE, deadline
        )
    finally:
        session.forget(request.name)
    _warn(done.unconfirmed_dcs, f"the alteration of {request.name}")
    return session.remember(done.relation).public()


async def drop(session: Session, name: str, deadline: float) -> None:
    request = wire.DropRelationRequest(name=name)
    try:
        done = await session.unary(
            "Catalog/DropRelation", request, wire.DropRelationResponse, _CHANGE, deadline
        )
    finally:
        session.forget(name)
    _warn(done.unconfirmed_dcs, f"the drop of {name}")


def _warn(unconfirmed: Sequence[str], change: str) -> None:
    if unconfirmed:
        logging.getLogger("quorate").warning(
            "%s is final, but these data centres have not confirmed it, and may go by the "
            "relation as it was: %s",
            change,
            ", ".join(unconfirmed),
        )
