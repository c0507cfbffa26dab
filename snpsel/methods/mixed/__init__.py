"""The mixed model: its fit, and tests that leave out the variant's own chromosome."""
