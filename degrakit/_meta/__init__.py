"""Estimators that are built from others: Bootstrap and AutoModel."""
