"""A runtime policy enforcer for Kafka.

The public Python API is `enforcer.client` and `EnforcerError`. Every other module is private.
"""

from enforcer.diagnostics import EnforcerError

__all__ = ["EnforcerError", "__version__"]

__version__ = "0.1.0"
