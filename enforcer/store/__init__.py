"""The engine's state as bytes in RocksDB, behind a bounded cache."""
