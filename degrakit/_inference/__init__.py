"""Every confidence limit, from a fit and a panel: the delta method, bands and resampling."""
