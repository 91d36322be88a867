"""Tables: a `Grid` of entries, and its formats."""
