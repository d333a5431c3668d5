"""Nightly runs: dated snapshots, what changed between them, and alerts."""
