"""The maximum for one shape of time scale: by Newton's method, by EM, and of the pseudo-likelihood."""
