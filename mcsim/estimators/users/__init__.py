"""Users' own functions: calling them, reading their answers, and trying them before any work."""
