"""Each public method, written once for models and meta-estimators alike."""
