"""Every option, declared once. A field is both a flag and a keyword argument of the same name."""
