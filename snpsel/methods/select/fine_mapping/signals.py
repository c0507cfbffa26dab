"""After a search: better leads for its signals, and then each lead's 95% set."""

from typing import NamedTuple

import pyarrow as pa

from snpsel.journal import Journal
from snpsel.methods.select.exact import ExactModel
from snpsel.methods.select.fine_mapping.leads import MOST_ROUNDS, Mapper
from snpsel.methods.select.fine_mapping.neighbours import Neighbourhoods
from snpsel.methods.select.fine_mapping.proxies import Proxies, Swaps, credible_set
from snpsel.methods.select.fine_mapping.stretches import Stretches
from snpsel.methods.select.path import Found, Step, selected_by
from snpsel.stats.fit import TIGHT

MOST_AS_A_WHOLE = 32  # Leads. More are worked on a stretch of the genome at a time.
MOST_IF_SMALL = 128  # In a cohort so small that all of each window is searched.


class FineMapped(NamedTuple):
    model: ExactModel
    path: list[Step]
    proxies: list[Proxies]  # For each of the model's variants.


def fine_map(found: Found, variants: pa.Table, may_swap: bool, journal: Journal) -> FineMapped:
    """Improve the leads, if `may_swap`, and find their sets: "Proxies" in docs/methods.md.

    The sets are those of the final model: they are worked out again after any change.
    """
    selected = selected_by(found.path)
    problem = found.partition.problem
    found.partition.store(selected)
    model = ExactModel(found.partition, selected, found.start, TIGHT, found.gram)
    neighbourhoods = Neighbourhoods(problem, variants, selected)
    is_large = len(selected) > (MOST_IF_SMALL if neighbourhoods.is_exhaustive else MOST_AS_A_WHOLE)
    mapper: Mapper | Stretches
    if is_large and problem.columns.features.are_genotypes:
        mapper = Stretches(model, found.terms, neighbourhoods, journal)
        swaps = mapper.map(may_swap)
    else:
        mapper = Mapper(model, found.terms, neighbourhoods, explained={})
        swaps = _as_a_whole(mapper, may_swap)
    if mapper.changes:
        journal.note(f"Changes of lead, where neighbours in LD fitted better: {mapper.changes}.")
    path = found.path + [step._replace(run=found.path[-1].run) for step in mapper.steps]
    model = mapper.model
    return FineMapped(model, path, [credible_set(v, swaps[v]) for v in model.variants])


def _as_a_whole(mapper: Mapper, may_swap: bool) -> dict[int, Swaps]:
    swaps = mapper.try_swaps()
    for _ in range(MOST_ROUNDS if may_swap else 0):
        before = mapper.model
        mapper.swap_leads(swaps)
        mapper.exchange_pairs()
        if mapper.model is before:
            break
        mapper.remove_redundant()
        swaps = mapper.try_swaps()
    return swaps | mapper.swaps_beside_weaker_signals() if may_swap else swaps
