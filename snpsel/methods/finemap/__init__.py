"""After a search, for any backend: better leads for its signals, and each one's credible set.

blocks          the whole procedure, a block of loci at a time. Start here
exchange        the steps that improve a block's leads
loci            leads that share their neighbours, and the variants that explain them best
credible_sets   each neighbour's posterior inclusion probability, and the set
ld              the variants near a lead, and their LD with it
regional        the data of the report's regional plots
"""
