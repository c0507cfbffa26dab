"""python -m snpsel."""

from snpsel.cli import main

main()
