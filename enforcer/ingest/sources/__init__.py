"""From a foreign record to events: decoders, envelopes and mappings."""
