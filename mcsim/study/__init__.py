"""Studies: their specification, scheduling, storage and measures."""
