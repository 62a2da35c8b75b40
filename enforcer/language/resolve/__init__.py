"""From statements to typed rules: names, types, imports and refinement."""
