"""A predictor from the whole genome."""
