"""The least-squares problem, its minimum, and the large-sample covariance there."""
