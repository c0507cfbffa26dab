"""The algorithms. They work on a cohort and a communicator, and know nothing of files or flags."""
