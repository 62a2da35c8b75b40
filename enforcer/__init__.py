"""A runtime policy enforcer for Kafka.

The public Python API is `enforcer.client`, `EnforcerError` and `TryAgain`. All else is private.
"""

from enforcer.diagnostics import EnforcerError, TryAgain

__all__ = ["EnforcerError", "TryAgain", "__version__"]

__version__ = "0.1.0"
