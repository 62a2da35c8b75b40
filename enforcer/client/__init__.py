"""The Python client: report events, ask before acting, and carry out commands."""

from enforcer.client._async import AsyncClient
from enforcer.client._http import Api
from enforcer.client._records import Command, Decision, Denied, Event, NotDelivered
from enforcer.client._stand_in import StandIn
from enforcer.client._sync import Client
from enforcer.kafka.connection import Connection

__all__ = [
    "Api",
    "AsyncClient",
    "Client",
    "Command",
    "Connection",
    "Decision",
    "Denied",
    "Event",
    "NotDelivered",
    "StandIn",
]
