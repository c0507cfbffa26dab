"""Genotypes in memory: blocks of variants, the sums that they offer, and their source."""
