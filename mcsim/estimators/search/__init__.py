"""The local and global searches that the iterative estimators share."""
