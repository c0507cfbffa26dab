"""The libraries that read .pgen, BGEN and VCF, each call in a child process.

Two of them hold the GIL, so threads could not share the work, and any of them may crash on a
damaged file. `pool` is the parent's side. The other modules run in the children, and import
nothing of snpsel's but `child`, so that a child starts quickly.
"""
