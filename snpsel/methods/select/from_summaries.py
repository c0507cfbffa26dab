"""Selection from summary statistics: the same search and fine-mapping, on another backend."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from snpsel.cohort.harmonising import Reason
from snpsel.errors import InputError
from snpsel.journal import Journal
from snpsel.methods.checkpoints import Checkpoints, identify_summaries
from snpsel.methods.finemap.regional import Region
from snpsel.methods.models.summaries import Summaries
from snpsel.methods.select.pfbp import search as pfbp
from snpsel.methods.select.pfbp.state import State
from snpsel.methods.select.signals import Signals, fine_mapped, regions_for_report
from snpsel.methods.select.stepwise import Stepwise
from snpsel.methods.summaries.ld import PanelLd
from snpsel.methods.summaries.study import Study
from snpsel.options.analysis import SelectOptions
from snpsel.stats.tails import chi2_log_p
from snpsel.words import counted

EVIDENT_LD = 30  # n r^2 in the panel, which chance gives once in twenty million pairs.
COMPARED = 50  # Members on each side, among which LD beyond the window is looked for.
MASKED = 4  # A joint chi-squared over the marginal one, from which it is mostly the LD's doing.
ENTANGLED = 0.5  # Of a member's variance, left by the others. An error in LD is divided by this.
MANY_CONTRADICTED = 0.2  # Of the variants that were checked,
ENOUGH = 20  # if they are at least so many.


class SummarySelection(NamedTuple):
    signals: Signals
    conditioned_beta: NDArray  # The joint effects of the variants of --condition.


def select(
    study: Study, options: SelectOptions, checkpoints: Checkpoints, journal: Journal
) -> SummarySelection:
    """Search for a model and fine-map its signals. The study's ledger learns what was set aside."""
    with journal.timed("search"):
        empty = Summaries(study, PanelLd(study, round(1000 * options.ld_window_kb)))
        _check_conditioned(empty)
        settings = options.pfbp_settings(
            int(study.n.max()) - 2, study.columns.features.workers.limit
        )
        saved = checkpoints.start(identify_summaries(study, empty.ld.window))
        state = State.restored(saved) if saved else State()
        hits = np.count_nonzero(study.z**2 >= empty.critical(settings.alpha))
        evidence = Stepwise(empty, settings, pfbp.single_steps(study.n.max(), int(hits)))
        found = pfbp.run(evidence, settings, state, checkpoints.save, journal)

    with journal.timed("model"):
        found, neighbourhoods, sets = fine_mapped(found, study.variants, study.z, options, journal)
        model = found.model
        joint = model.joint_tests(model.variants)
        log_p = chi2_log_p(joint.chi2)
        set_aside = _set_aside(model, journal)
        regions = regions_for_report(model, neighbourhoods, log_p, options, journal)
        _warn_of_distant_ld(model, journal)
        _warn_of_masked(model, joint.chi2, joint.unexplained, journal)
        _tell_of_power(model, settings.alpha, journal)

    signals = Signals(
        tested=np.arange(len(study.z)),
        selected=model.variants,
        beta=joint.effect * study.unit[model.variants],
        se=joint.se * study.error_unit[model.variants],
        log_p=log_p,
        beta_comblr=np.full(len(log_p), np.nan),
        path=found.path,
        trace=found.trace,
        credible_sets=sets,
        regions=[_without(region, set_aside) for region in regions],
        metrics=[{}],
    )
    conditioned = model.joint_tests(study.conditioned).effect * study.unit[study.conditioned]
    return SummarySelection(signals, conditioned)


def _check_conditioned(empty: Summaries) -> None:
    study = empty.study
    held = np.array(study.conditioned, int)
    if len(wrong := held[empty.is_contradicted(held)]):
        raise InputError(
            f"--condition names {study.names(wrong)}, whose z its neighbours in LD contradict. "
            "Check its alleles and sign, or name one of those neighbours."
        )
    if len(alike := held[empty.joint_tests(held).unexplained == 0]):
        raise InputError(
            f"--condition names {study.names(alike)}, which are too close in LD for summary "
            "statistics to tell apart. Keep one of each such group."
        )


def _set_aside(model: Summaries, journal: Journal) -> NDArray:
    """The contradicted variants, of all that came up as a signal or that the model mispredicts."""
    study = model.study
    model.set_aside(np.arange(len(study.z)))
    found = np.array(sorted(variant for variant, is_out in model.checked.items() if is_out), int)
    study.ledger.leave_out(study.source[found], Reason.CONTRADICTED)
    journal.facts["sumstats"]["checked"] = len(model.checked)
    if len(found):
        is_many = len(found) >= max(ENOUGH, MANY_CONTRADICTED * len(model.checked))
        journal.warn(
            f"Set aside, as neighbours in LD contradict their z: {counted(len(found), 'variant')} "
            f"of the {len(model.checked):,} checked: {study.names(found)}."
            + " So many suggest wrong alleles, or a panel of another ancestry."
            * is_many
        )
    return found


def _without(region: Region, set_aside: NDArray) -> Region:
    return Region(region.lead, *(each[~np.isin(region.variants, set_aside)] for each in region[1:]))


def _warn_of_distant_ld(model: Summaries, journal: Journal) -> None:
    """Of members whose z is largely that of a stronger one beyond the window, as in the MHC."""
    study = model.study
    members = np.sort(np.array(model.variants + study.conditioned, int))
    echoes: set[int] = set()
    for first in range(0, len(members), COMPARED):
        some = members[first : first + 2 * COMPARED]
        r, z, place = model.ld.among(some), study.z[some], study.place[some]
        is_distant = np.abs(place[:, None] - place) > model.ld.window
        is_evident = len(study.samples) * r**2 > EVIDENT_LD
        explains = (r * z * z[:, None] > z[:, None] ** 2 / 2) & (np.abs(z) >= np.abs(z)[:, None])
        echoes.update(some[(is_distant & is_evident & explains).any(axis=1)].tolist())
    if echoes := echoes - set(study.conditioned):
        journal.warn(
            f"In LD with a stronger signal beyond the window, and so maybe false: "
            f"{study.names(sorted(echoes))}. Raise --ld-window-kb, or leave that region out."
        )


def _warn_of_masked(
    model: Summaries, chi2: NDArray, unexplained: NDArray, journal: Journal
) -> None:
    """Of members that are far stronger together than alone. LD that misfits the z makes those."""
    members = np.array(model.variants, int)
    is_masked = (chi2 > MASKED * model.study.z[members] ** 2) & (unexplained < ENTANGLED)
    if len(masked := members[is_masked]):
        journal.warn(
            f"Far stronger given their neighbours than alone: {model.study.names(masked)}. They "
            "may be masked signals. But false ones look the same, where the panel's LD is not the "
            "study's after its covariates, so confirm them from genotypes."
        )


def _tell_of_power(model: Summaries, alpha: float, journal: Journal) -> None:
    """The |z| that a further signal needs beside the strongest, for the report to explain."""
    study = model.study
    usual = hardest = np.sqrt(model.critical(alpha))
    if model.variants:
        strongest = max(model.variants, key=lambda variant: abs(study.z[variant]))
        hardest = usual * np.sqrt(model.widening_near(strongest))
    journal.facts["sumstats"] |= {"usual_z": usual, "z_beside_strongest": hardest}
    if not study.in_sample:
        journal.note(
            f"The tests allow for a panel of {len(study.samples):,} people. Beside the strongest "
            f"signal a further one needs a |z| of {hardest:.1f}, where exact LD would ask "
            f"{usual:.1f}."
        )
