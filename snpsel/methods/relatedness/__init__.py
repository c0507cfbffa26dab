"""Ancestry and relatives, as the genotypes show them, whatever the trait."""
