"""What iterative methods share: where to start, and the local and global searches."""
