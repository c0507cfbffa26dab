"""A study that is known by its summary statistics, with LD from a panel of genotypes.

study            the files' rows, matched to the panel and checked. Start here
statistics       each row's z and N
losses           the errors and warnings about rows that are left out
frequencies      what the two's allele frequencies show
ld               the panel's correlations within a window
contradictions   whether a variant's z fits those of its neighbours
"""
