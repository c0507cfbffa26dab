"""snpsel simulate."""
