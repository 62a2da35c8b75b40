"""The enforcer in your own Faust app: an agent that enforces a policy, and a guard for streams."""

from enforcer.faust._enforce import enforce
from enforcer.faust._guard import guard

__all__ = ["enforce", "guard"]
