"""The particle filter against the Bayesian posterior on a grid."""
