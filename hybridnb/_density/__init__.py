"""The Chapman–Kolmogorov equation (2.4), (4.14) on a grid."""
