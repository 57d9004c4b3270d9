"""Reliability and life percentiles from degradation data."""
