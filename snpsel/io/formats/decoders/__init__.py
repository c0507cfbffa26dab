"""The libraries that read .pgen, BGEN and VCF, each call in a child process.

Two of them hold the GIL, so threads could not share the work, and any of them may crash on a
damaged file. `pool` is the parent's side. The other modules run in the children, and import
nothing of snpsel's from outside this folder, so that a child starts quickly.
"""


class Refusal(Exception):
    """A child's answer to a file that is not damaged. Its words follow the name of the place."""
