"""The finding, which says in a few sentences what a study shows."""
