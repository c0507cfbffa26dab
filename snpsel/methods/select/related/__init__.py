"""select --mixed: least squares within each chromosome, in the metric of its own P.

conditional   tests given some variants, from exact solves for those
evidence      forward and backward iterations for `pfbp.algorithm`
regions       better leads, and their 95% sets
effects       the predictive model
"""
