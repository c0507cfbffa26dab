"""Parallel forward-backward selection with pruning (Tsamardinos et al. 2019).

`algorithm` is the paper's Algorithm 2 and `race` its Algorithms 3 to 7. `pooled` and `fisher` are
the two ways to combine the Sample Sets' evidence.
"""
