"""The filters. Each answers `interface.Filter`."""
