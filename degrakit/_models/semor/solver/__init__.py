"""The least-squares problem, its minimum, and the large-sample covariance there.

All of it works on a stack of samples, such as a bootstrap's, with a row of each array for each. A single fit is the
stack of one.
"""
