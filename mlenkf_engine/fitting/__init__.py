"""Maximum likelihood for a model's named parameters."""
