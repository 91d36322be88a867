"""The three lists of a study, from what a user wrote to live objects and manifest entries."""
