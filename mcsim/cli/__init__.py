"""The command line: argument parsing and reading users' files. No statistics."""
