"""From the results of single replications to sums, measures and ranks. No file is touched here."""
