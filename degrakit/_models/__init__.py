"""The estimators: one base class, and one folder for each family."""
