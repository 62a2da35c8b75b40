"""The settings of a schema registry."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Registry:
    """How to reach it. ``options`` are those of confluent-kafka's `SchemaRegistryClient`."""

    url: str | None = None
    ca_file: str | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    password_file: str | None = None
    options: dict[str, Any] = field(default_factory=dict, repr=False)
