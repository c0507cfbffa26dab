"""The traits' distributions."""
