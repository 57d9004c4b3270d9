"""What any model is: a fit, its life, and the criterion behind every "auto"."""
