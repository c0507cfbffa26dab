"""Users' files, read and checked once. Past this package, code trusts its arguments."""
