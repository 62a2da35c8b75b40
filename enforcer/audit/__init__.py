"""The audit trail: its entries, their chains, and writing them."""
