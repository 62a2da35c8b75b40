"""The kinds of state that an engine keeps, behind one protocol."""

from enforcer.engine.state.state import State

__all__ = ["State"]
