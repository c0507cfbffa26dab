"""Parallel forward-backward selection with pruning, PFBP (Tsamardinos et al. 2019).

search           sets PFBP up for a problem
algorithm        the paper's Algorithm 2: Runs, Phases and iterations
state            the selected and Remaining variants between iterations
race             one iteration, a Group at a time, with Early Stopping and Early Return
contenders       the Alive variants of a race, and the bootstrap test that prunes them
early_dropping   every rule of Early Dropping
fisher           `--combine fisher`: the paper's test in each Sample Set
pooled           `--combine pooled`: the race of `select.stepwise`, on one null model
"""
