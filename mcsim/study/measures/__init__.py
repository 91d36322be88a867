"""From named numbers to sums, summaries and ranks. Nothing here touches a file."""
