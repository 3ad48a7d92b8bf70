"""Twenty models of the kinds that people bring, each with a reference and a peer that owe nothing to the engine."""
