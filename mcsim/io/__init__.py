"""Reading a series from a file as people save them. What is ambiguous is refused, not guessed."""
