"""What is tried and checked before a run computes anything that it keeps."""
