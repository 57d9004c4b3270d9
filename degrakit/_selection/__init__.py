"""Splitters, and the trial and ranking of models on held-out readings."""
