"""Users' own functions: importing them, calling them, and reading their answers."""
