"""Reading a results folder, and adding up what it holds."""
