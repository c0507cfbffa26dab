"""The report's opening: what was done, in plain words, from the run record."""

from collections.abc import Iterator
from typing import Any

from snpsel.cohort.subsets import describe
from snpsel.options.common import as_list
from snpsel.output.report.markup import Html, definitions, folded, tag
from snpsel.stats.accuracy import describe_gains
from snpsel.words import counted, in_prose, roughly, with_error

Record = dict[str, Any]
Row = tuple[str, str]

MOST_TRAITS = 10  # More are folded away.
REGRESSIONS = {
    "poisson": "Poisson",
    "negbin": "Negative binomial",
    "gamma": "Gamma",
    "beta": "Beta",
    "weibull": "Weibull",
    "cox": "Cox proportional-hazards",
    "ordinal": "Proportional-odds",
}
TESTS = {
    "score": "a score test",
    "lrt": "a likelihood-ratio test",
    "pearson": "its partial correlation with the trait",
    "welch": "Welch's test",
}
CODINGS = {
    "additive": "",
    "dominant": " Carriers of A1 were compared with the rest. An effect is that of being one.",
    "recessive": " Homozygotes of A1 were compared with the rest. An effect is that of being one.",
    "genotypic": " The three genotypes were compared, on two degrees of freedom.",
}
PRIORS = {
    "mixture": "Their effects were taken to come from a mixture of normals, which was learnt too.",
    "normal": "Their effects were taken to come from one normal, which is ridge regression, or "
    "GBLUP.",
}
FIGURES = {
    "ACCURACY": "{:.1%} of the samples are classed rightly",
    "AUC": "the area under the curve (AUC) is {:.3f}, where 0.5 is chance",
    "R2": "R\u00b2, the share of the trait's variance explained, is {:.3f}",
    "C_INDEX": "the C-index is {:.3f}, where 0.5 is chance",
    "SPEARMAN": "the rank correlation of grades and predictions is {:.3f}",
}
WITH_COVARIATES = "That includes whatever the covariates predict."
UNEXPLAINED = (
    "Variants too weak to select hold very roughly {:.0%} of the trait's variance. To predict it, "
    "use snpsel polygenic."
)
FILTERS = {
    "all_missing": "with no call",
    "monomorphic": "with one allele only",
    "over_geno": "with too many missing calls",
    "under_mac": "with too few copies of the minor allele",
    "under_maf": "under the least allele frequency",
    "under_info": "poorly imputed",
    "under_hwe": "out of Hardy-Weinberg equilibrium",
    "collinear": "collinear with the covariates",
    "constant_trait": "with no variation in the trait where called",
}
ROWS = {  # Of summary statistics.
    "other_test": "of another test than the additive one",
    "no_test": "with no test or no sample size",
    "absent": "not in the panel",
    "other_alleles": "with other alleles in the panel",
    "not_chosen": "outside the chosen variants",
    "unplaced": "with no position in the panel",
    "ambiguous_strand": "on an unknown strand",
    "shared_id": "with an ID that the panel has in several places",
    "duplicate": "repeated",
    "frequency": "with a frequency far from the panel's",
    "contradicted": "whose z its neighbours contradict",
}
PANEL_COST = (
    "A panel of {panel:,} knows LD only roughly, and beside a strong signal its error looks like a "
    "second one. The tests allow for that, which costs power: beside the strongest signal here, a "
    "further one needs a |z| of {z_beside_strongest:.1f}, where exact LD would ask {usual_z:.1f}. "
    "Nor can a variant enter if nearby selected ones explain over 90% of it. So weak signals near "
    "strong ones are missed. A larger panel finds more of them, and in-sample LD the most."
)


def overview(record: Record) -> Iterator[Html]:
    if not record:
        yield tag("p", "There is no run record under this prefix, to say what was done.")
        return
    yield tag("h2", "What was done")
    yield tag("p", _analysis(record))
    traits = [definitions(_about(trait, record)) for trait in record.get("samples", {})]
    if len(traits) > MOST_TRAITS:
        traits = [folded(f"Each of the {len(traits):,} traits", *traits)]
    yield from traits
    if "sumstats" in record:
        yield definitions(_summaries(record))
    elif not record.get("samples") and "variants" in record:
        yield definitions([("Variants", _variants("", record))])
    warnings = record.get("warnings", [])
    yield tag("h2", "Warnings")
    yield from (tag("aside", warning) for warning in warnings)
    if not warnings:
        yield tag("p", "None.")


def _analysis(record: Record) -> str:
    options = record.get("options", {})
    match record.get("command"):
        case "select":
            found = counted(record.get("selected", 0), "variant")
            source = "Each variant was tested on its own, and then those"
            if "sumstats" in record:
                source = "From a study's summary statistics and a panel's LD, the variants"
            return f"{source} that matter jointly were selected: {found}. {_search(options)}"
        case "polygenic":
            return f"A score was fitted to all variants at once. {PRIORS[options['prior']]}"
        case "scan":
            return _tests(options)
        case "qc":
            return "Each sample's calls, heterozygosity, sex, kinship and ancestry were checked."
        case "screen":
            return (
                f"Variants were ranked by their dependence with the trait ({options['measure']})."
            )
        case "predict":
            return f"Samples were scored with the model {options['model']}."
        case "pca":
            return "Samples were placed on principal components of their genotypes."
    return f"The last run under this prefix was snpsel {record.get('command')}."


def _tests(options: Record) -> str:
    coding = options.get("coding", "additive")
    test = "a test of two terms" if coding == "genotypic" else TESTS[options.get("test", "score")]
    text = f"Each variant was tested on its own, by {test}.{CODINGS[coding]}"
    if name := options.get("interaction"):
        text += f" Its product with {name} was tested too."
    return text


def _search(options: Record) -> str:
    if options["method"] == "pass":
        return (
            "A particle swarm stepwise search (PaSS) looked for the model with the best "
            f"{options['criterion'].upper()}, a criterion that weighs fit against size."
        )
    combined = ", with Fisher's combined test" if options["combine"] == "fisher" else ""
    return (
        f"Forward-backward selection (PFBP{combined}) kept a variant only if it reached "
        f"P = {options['alpha']:g} given all the others."
    )


def _about(trait: str, record: Record) -> Iterator[Row]:
    facts = record["samples"][trait]
    cases = f" ({counted(facts['cases'], 'case')})" if "cases" in facts else ""
    cases += f" ({counted(facts['events'], 'event')})" if "events" in facts else ""
    samples = f"{facts['kept']:,} of {facts['read']:,} samples{cases}{describe(facts['left_out'])}."
    if held_out := facts.get("held_out") or record.get("held_out_samples"):
        samples += f" Of those kept, {held_out:,} were held out, to judge the model by."
    yield "Trait", _trait(trait, facts, record["options"])
    yield "Samples", samples
    if "variants" in record:
        yield "Variants", _variants(trait, record)
    if "family" in facts:
        yield "Covariates", _covariates(facts, record)
    if trait in record.get("scan", {}) or trait in record.get("mixed", {}):
        yield "Model", _model(trait, record)
    if polygenic := record.get("polygenic", {}).get(trait):
        yield "Model", _polygenic(polygenic, facts["family"])
    own = record.get("scan", {}).get(trait, {}) if len(record["samples"]) > 1 else record
    if own.get("unexplained", {}).get("is_much"):
        yield "Unexplained", UNEXPLAINED.format(own["unexplained"]["share"])
    if structure := record.get("structure", {}).get(trait):
        yield "Structure test", _structure(structure, trait in record.get("mixed", {}))
    held_out = record.get("accuracy", {}).get(trait, {})
    end = held_out.get("model") or record.get("held_out", {}).get("end")
    for where, figures, gains in (
        ("Held-out samples", end, held_out.get("gains", {})),
        ("Prediction", record.get("metrics"), record.get("gains", {})),
    ):
        known = {name: value for name, value in (figures or {}).items() if value is not None}
        if text := ", and ".join(FIGURES[name].format(value) for name, value in known.items()):
            yield where, f"{text[0].upper()}{text[1:]}. {describe_gains(gains) or WITH_COVARIATES}"


def _summaries(record: Record) -> Iterator[Row]:
    facts, options = record["sumstats"], record["options"]
    least, most = facts["n"]
    size = f"{most:,}" if least == most else f"{least:,} to {most:,}"
    effects = "log odds ratios" if facts["family"] == "logistic" else "in the file's own unit"
    files = in_prose([str(path) for path in as_list(options["sumstats"])])
    yield "Study", f"{files}: {size} samples a variant. Effects are {effects}."
    words = {**FILTERS, **ROWS}
    reasons = [f"{count:,} {words.get(why, why)}" for why, count in facts["left_out"].items()]
    rows = f"{facts['used']:,} of {counted(facts['rows'], 'row')} were used."
    yield "Variants", rows + (f" Left out: {in_prose(reasons)}." if reasons else "")
    if facts["conditioned"]:
        yield "Held by --condition", f"{in_prose(facts['conditioned'])}."
    window = f"Variants over {options['ld_window_kb']:,g} kb apart count as independent."
    if facts["in_sample"]:
        yield "Panel", f"The study's own {facts['panel']:,} people, so LD is exact. {window}"
        return
    yield "Panel", f"{facts['panel']:,} people. {window}"
    yield "What the panel costs", PANEL_COST.format(**facts)


def _trait(name: str, facts: Record, options: Record) -> str:
    if coding := facts.get("coding"):
        case, control = coding.get("case"), coding.get("control")
        return f"{name}, with {case} for a case and {control} for a control."
    if "event" in facts:
        return f"{name}, the time to the event {facts['event']}."
    is_ranked = options.get("rank_normal") and facts.get("family") == "linear"
    return f"{name}, as the normal scores of its ranks." if is_ranked else f"{name}."


def _variants(trait: str, record: Record) -> str:
    facts = record["variants"]
    text = f"{facts['kept']:,} of {counted(facts['read'], 'variant')}{describe(facts['left_out'])}."
    for command, verb in (("scan", "tested"), ("polygenic", "used")):
        if left_out := record.get(command, {}).get(trait, {}).get(f"not_{verb}"):
            reasons = [f"{count:,} {FILTERS.get(why, why)}" for why, count in left_out.items()]
            text += f" Not {verb}: {in_prose(reasons)}."
    return text


def _covariates(facts: Record, record: Record) -> str:
    options = record["options"]
    names = facts.get("covariates")
    if names is None:  # An early record has only the options.
        files = [str(path) for path in as_list(options.get("covar"))]
        names = as_list(options.get("covar_name")) or [f"the columns of {path}" for path in files]
    parts = [in_prose(names)] if names else []
    if count := options.get("pcs"):
        parts.append(f"{counted(count, 'principal component')} of the genotypes")
    if conditioned := facts.get("conditioned"):
        parts.append(f"held by --condition, {in_prose(conditioned)}")
    return f"{'; '.join(parts) or 'None'}."


def _model(trait: str, record: Record) -> str:
    family = record["samples"][trait]["family"]
    name = REGRESSIONS.get(family, family.capitalize())
    if not (mixed := record.get("mixed", {}).get(trait)):
        return f"{name} regression, which takes the samples to be unrelated."
    scale = ", on the scale of 0 and 1" if family == "logistic" else ""
    error = with_error(mixed.get("h2_se"), ".1%")
    return (
        f"{name} mixed model, which allows for ancestry and relatives. Relatedness was measured "
        f"from {mixed['markers']:,} variants, which explain {mixed['h2']:.0%} of the variance "
        f"that the covariates leave (the heritability, h\u00b2{scale}{error})."
    )


def _polygenic(facts: Record, family: str) -> str:
    scale = ", on the scale of 0 and 1" if family == "logistic" else ""
    error = with_error(facts.get("h2_se"), ".1%")
    text = (
        f"{facts['variants']:,} variants explain {facts['h2']:.0%} of the variance that the "
        f"covariates leave (the heritability, h\u00b2{scale}{error})."
    )
    if not facts["passes"]:
        return text
    return (
        f"{text} It is as if some {roughly(facts['effective_variants'])} of them were causal. The "
        f"sampler has {'' if facts['settled'] else 'not '}settled, after {facts['passes']} passes."
    )


def _structure(facts: Record, is_mixed: bool) -> str:
    meaning = "Higher means ancestry or relatives beyond the covariates"
    return (
        f"{facts['ratio']:.2f}, where unrelated samples of one ancestry give 1 \u00b1 "
        f"{facts['standard_error']:.2g}. {meaning}"
        + (", which is what the mixed model is there for." if is_mixed else ".")
    )
