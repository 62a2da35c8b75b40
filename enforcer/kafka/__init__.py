"""Only the broker: connections, topics, sending and reading."""
