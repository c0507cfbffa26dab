"""After a search: better leads for its signals, and each lead's 95% set."""
