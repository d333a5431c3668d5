"""The measures that a store keeps beside the log score."""

METRICS = ("crps", "wis", "pit", "cover50", "cover90")
