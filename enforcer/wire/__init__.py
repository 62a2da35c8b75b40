"""The formats of batches, stored rows and records."""
