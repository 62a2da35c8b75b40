"""The physical plan of a policy, and the canonical names of its stored state."""
