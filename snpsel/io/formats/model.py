"""The model file: what select and polygenic store, and predict reads."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from snpsel.errors import InputError
from snpsel.io.formats.embedded import decode_table, encode_table
from snpsel.io.formats.loadings import Loadings, loadings_from_text
from snpsel.io.text.lines import open_text
from snpsel.io.variants import SCHEMA, names_of
from snpsel.stats.families import FAMILIES, Family
from snpsel.stats.families.family import Stored
from snpsel.version import VERSION

FORMAT_VERSION = 6  # A selection's whose family has `stored` something.
SUMMARIES_VERSION = (
    5  # A selection's from summary statistics, which has no intercept and no CombLR.
)
POLYGENIC_VERSION = 4  # Its variants and weights are one embedded table.
# Any other selection gets the oldest version that can hold it, so that an earlier snpsel reads it.
PLAIN_VERSION = 1
COMPONENTS_VERSION = 2
HAPLOID_VERSION = 3

VARIANTS = pa.schema(
    [
        *SCHEMA,
        ("A1_FREQ", pa.float64()),  # In the training samples.
        ("MEAN", pa.float64()),  # Stands in for a missing call.
        ("CONDITIONED", pa.bool_()),  # Named by --condition.
        ("OCCURRENCE", pa.int64()),  # Counts earlier variants that read exactly the same.
    ]
)
# Those columns' names in a selection's file.
KEYS = ("chr", "id", "position", "a1", "a2", "a1_freq", "mean", "conditioned", "occurrence")


@dataclass(frozen=True)
class ModelTerm:
    covariate: str
    level: str | None  # None for a number.


@dataclass(frozen=True)
class Coefficients:
    """On the scale of the input files: for each A1 allele, and each unit of a covariate."""

    intercept: float | None  # Summary statistics hold none.
    terms: list[float]
    variants: NDArray
    nuisance: list[float]  # The family's.

    def stored(self) -> dict[str, Any]:
        """A lone nuisance parameter is `log_shape` in the file. Several have a key of their own."""
        own = dict(vars(self))
        if len(self.nuisance) <= 1:
            own["log_shape"] = next(iter(own.pop("nuisance")), None)
        return own

    @classmethod
    def restored(cls, own: dict[str, Any]) -> "Coefficients":
        nuisance = own["nuisance"] if "nuisance" in own else [own["log_shape"]]
        nuisance = [value for value in nuisance if value is not None]
        return cls(own["intercept"], own["terms"], np.array(own["variants"], float), nuisance)


@dataclass(frozen=True)
class ModelComponents:
    """Covariates that come from the genotypes."""

    covariates: list[str]  # Each component's name among the terms. One that added nothing has none.
    loadings: Loadings


@dataclass(frozen=True)
class Model:
    family: str
    trait: str
    trait_coding: dict[str, str]
    samples: int
    variants: pa.Table  # `VARIANTS`
    terms: list[ModelTerm]
    levels: dict[str, list[str]]
    coefficients: dict[str, Coefficients]  # joint, and for a selection from genotypes comblr.
    components: ModelComponents | None = None
    # The places of the variants at which a man counts 0 or 1. If one is on Y, others have no call.
    haploid: list[int] = field(default_factory=list)
    stored: Stored = field(default_factory=dict)  # A baseline hazard, or the grades.
    # For judging it, and optional in any version: the covariates' own fit, which has no variants;
    # and the training samples' `cohort.overlap.Sketch`, as its step and then its sums.
    covariates_only: Coefficients | None = None
    sketch: list[int] = field(default_factory=list)

    @property
    def trait_family(self) -> Family:
        return FAMILIES[self.family].restored(self.stored)

    @property
    def is_from_summaries(self) -> bool:
        return self.coefficients["joint"].intercept is None

    @property
    def is_polygenic(self) -> bool:
        return "comblr" not in self.coefficients and not self.is_from_summaries

    def weights(self, name: str) -> Coefficients:
        """Those that --weights names."""
        if name not in self.coefficients:
            kind = "polygenic model" if self.is_polygenic else "model from summary statistics"
            raise InputError(f"A {kind} has no {name} coefficients. Leave out --weights.")
        return self.coefficients[name]

    def names(self, places: Iterable[int]) -> Iterator[str]:
        """Of some variants, for messages."""
        return names_of(self.variants, places)

    def to_json(self) -> str:
        coefficients = {name: each.stored() for name, each in self.coefficients.items()}
        variants: Any
        if self.is_polygenic:
            version = POLYGENIC_VERSION
            beta = pa.array(coefficients["joint"].pop("variants"))
            variants = encode_table(self.variants.append_column("BETA", beta))
        else:
            version = COMPONENTS_VERSION if self.components else PLAIN_VERSION
            version = HAPLOID_VERSION if self.haploid else version
            version = SUMMARIES_VERSION if self.is_from_summaries else version
            version = FORMAT_VERSION if self.stored else version
            variants = self.variants.rename_columns(list(KEYS)).to_pylist()
            for each in coefficients.values():
                each["variants"] = each["variants"].tolist()
        fields = {"format_version": version, "snpsel_version": VERSION, **vars(self)}
        fields |= {"variants": variants, "terms": list(map(vars, self.terms))}
        fields |= {"coefficients": coefficients}
        del fields["components"], fields["covariates_only"], fields["sketch"]
        if self.covariates_only:
            fields["covariates_only"] = self.covariates_only.stored() | {"variants": []}
        if self.sketch:
            fields["sketch"] = " ".join(map(str, self.sketch))
        if version < HAPLOID_VERSION:
            del fields["haploid"]
        if not self.stored:
            del fields["stored"]
        if own := self.components:
            loadings = encode_table(own.loadings.table)
            fields["components"] = {"covariates": own.covariates, "loadings": loadings}
        return json.dumps(fields, indent=1, allow_nan=False) + "\n"


def read_model(path: Path) -> Model:
    with open_text(path) as file:
        text = file.read()
    try:
        fields = json.loads(text)
        if fields["format_version"] <= FORMAT_VERSION:
            return _checked(_from_fields(fields))
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        RecursionError,
        OverflowError,
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is not a whole snpsel model: {cause}. Give the OUT.model.json that select "
            "or polygenic wrote."
        ) from None
    raise InputError(
        f"{path} has format version {fields['format_version']}, and this snpsel reads up to "
        f"{FORMAT_VERSION}. Upgrade snpsel."
    )


def _from_fields(fields: dict[str, Any]) -> Model:
    version = fields["format_version"]
    has_components = version == COMPONENTS_VERSION or "components" in fields
    coefficients = fields["coefficients"]
    if version == POLYGENIC_VERSION:
        table = decode_table(fields["variants"], "its weights")
        variants = table.select(VARIANTS.names).cast(VARIANTS)
        coefficients = {"joint": coefficients["joint"] | {"variants": table["BETA"]}}
    else:
        variants = pa.table(
            [[each[key] for each in fields["variants"]] for key in KEYS], schema=VARIANTS
        )
        names = ["joint"] if version == SUMMARIES_VERSION else ["joint", "comblr"]
        coefficients = {name: coefficients[name] for name in names}
    if any(
        (own["intercept"] is None) != (version == SUMMARIES_VERSION)
        for own in coefficients.values()
    ):
        raise ValueError("its intercept does not match its format version")
    return Model(
        family=FAMILIES[fields["family"]].name,
        trait=fields["trait"],
        trait_coding=fields["trait_coding"],
        samples=fields["samples"],
        variants=variants,
        terms=[ModelTerm(**term) for term in fields["terms"]],
        levels=fields["levels"],
        coefficients={name: Coefficients.restored(own) for name, own in coefficients.items()},
        components=_components(fields["components"]) if has_components else None,
        haploid=list(fields["haploid"]) if version > COMPONENTS_VERSION else [],
        stored=dict(fields["stored"]) if version == FORMAT_VERSION else {},
        covariates_only=Coefficients.restored(alone)
        if (alone := fields.get("covariates_only"))
        else None,
        sketch=list(map(int, fields.get("sketch", "").split())),
    )


def _components(fields: dict[str, Any]) -> ModelComponents:
    loadings = loadings_from_text(fields["loadings"])
    if len(set(fields["covariates"])) != len(loadings.names):
        raise ValueError("its components do not match their loadings")
    return ModelComponents(list(fields["covariates"]), loadings)


def _checked(model: Model) -> Model:
    if not all(0 <= place < len(model.variants) for place in model.haploid):
        raise ValueError("its haploid variants are not among its variants")
    if any(model.variants[name].null_count for name in ("SNP", "MEAN", "OCCURRENCE")):
        raise ValueError("a variant is not fully described")
    if (alone := model.covariates_only) and (
        len(alone.terms) != len(model.terms)
        or len(alone.nuisance) != model.trait_family.nuisance
        or not np.isfinite(np.array([alone.intercept, *alone.terms, *alone.nuisance], float)).all()
    ):
        raise ValueError("the covariates' own coefficients do not match them")
    for c in model.coefficients.values():
        if (c.variants.shape, len(c.terms)) != ((len(model.variants),), len(model.terms)):
            raise ValueError("its coefficients do not match its variants and covariates")
        if len(c.nuisance) != model.trait_family.nuisance:
            raise ValueError("its shape parameters do not match its family")
        numbers: Any = [c.intercept or 0, *c.terms, *c.nuisance], c.variants, model.variants["MEAN"]
        if not all(np.isfinite(each).all() for each in numbers):
            raise ValueError("a coefficient is not a finite number")
    return model
