"""Reading files. Input is checked here, once."""
