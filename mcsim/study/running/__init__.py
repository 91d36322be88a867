"""Planning the work, and doing it on threads, processes or a cluster."""
