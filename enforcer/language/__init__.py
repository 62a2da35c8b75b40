"""From the text of a specification to one typed syntax tree."""
