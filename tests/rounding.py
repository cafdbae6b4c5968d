"""How far float32 may move a score between two ways of batching the same rows."""


def bound(clusters, rows, signal_to_noise):
    """The bound of docs/method.md, in half-thicknesses."""
    return 2.0**-25 * (clusters * rows) ** 0.5 * signal_to_noise


# The tests' standard machines: 200 clusters, 2,000 rows, and variances of 0.5 and 0.01.
ROUNDING = bound(200, 2000, 50)
