"""`enforcer reshard`: moving the stored state to another number of shards."""
