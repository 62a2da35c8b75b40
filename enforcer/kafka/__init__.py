"""The enforcer as a service on Kafka."""
