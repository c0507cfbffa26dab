"""The variants that matter jointly: the searches, their exact tests, and the final model."""
