"""What all decoders have in common."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

Decoder = Callable[[bytes], Any]
#: The field that is added to a decoded record or message, with its full name.
TYPE = "@type"
