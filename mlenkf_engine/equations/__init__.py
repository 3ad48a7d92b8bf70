"""The stochastic differential equation, and the schemes that step it."""
