"""`enforcer load`: from files of past events, in any order, to the shards."""
