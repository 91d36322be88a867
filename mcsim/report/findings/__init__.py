"""The written findings, which say in a few sentences what a study shows."""
