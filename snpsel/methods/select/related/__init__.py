"""select --mixed: least squares within each chromosome, in the metric of its own P.

metric          products with P, from solves or from its approximation
least_squares   fits of a chromosome's variants, from their Gram matrix
links           which variants of other chromosomes a test must hold
rescan          tests as scan --condition would make them
conditional     each variant's test given a selection
ranking         which variants to try next
evidence        forward and backward iterations for `pfbp.algorithm`
regions         better leads, and their 95% sets
effects         the predictive model
"""
