"""A trait's model given some variants: the protocol that selection stands on, and its backends.

protocol      `ConditionalModel`: all that the search and the fine-mapping may ask
glm           the backend for unrelated people, in any family
mixed         the backend for relatives: the GLM, and what the mixed model changes in it
effects       what is reported of either: the joint effects, and those of each step

These serve the two backends:

partition     the problem, its Sample Sets, and the store of the variants in play
bounds        score tests of many variants against a large model
submodels     many nested fits from one information matrix
corrections   tests for missing calls and thin tails
swaps         a neighbour in the place of its lead
folds         the GLM's members in each LOCO fold of the mixed model
precision     products with the mixed model's P
comblr        the mean of the Sample Sets' own coefficients
"""
