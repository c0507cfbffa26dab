"""snpsel simulate."""

from snpsel.cli.commands import command, group
from snpsel.cli.summary import summarise
from snpsel.cli.terminal import Terminal
from snpsel.options.simulate import CohortSimulationOptions, NetworkOptions, PhenotypeOptions


@command
def genotypes(options: CohortSimulationOptions, terminal: Terminal) -> None:
    """A PLINK fileset of haplotype mosaics, with realistic LD.

    Example:
        snpsel simulate genotypes --samples 2000 --variants 3000 --sibs 2 --out cohort
    """
    from snpsel.jobs.simulate.genotypes import run

    summarise(terminal, run(options, terminal.journal))


@command
def phenotype(options: PhenotypeOptions, terminal: Terminal) -> None:
    """A quantitative and a binary trait on a fileset, with known causal variants.

    Example:
        snpsel simulate phenotype --bfile cohort --causal 10 --h2 0.4 --out made_up
    """
    from snpsel.jobs.simulate.phenotype import run

    summarise(terminal, run(options, terminal.journal))


@command
def network(options: NetworkOptions, terminal: Terminal) -> None:
    """Features from a Bayesian network, with a binary target whose Markov blanket is known.

    Example:
        snpsel simulate network --features 100 --samples 1000 --out network
    """
    from snpsel.jobs.simulate.network import run

    summarise(terminal, run(options, terminal.journal))


app = group(
    "simulate",
    "Make data with a known answer.",
    [genotypes, phenotype, network],
    example="snpsel simulate genotypes --help",
)
