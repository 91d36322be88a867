"""Tables: what each one holds, and its formats."""
