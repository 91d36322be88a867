"""What a study found, in a few sentences that a paper could print."""

from mcsim.report.finding.sentences import finding

__all__ = ["finding"]
