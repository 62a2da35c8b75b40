"""From text to statements and expressions, before names and types are known."""
