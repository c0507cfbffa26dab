"""The model file: what select stores and predict reads."""

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from snpsel.errors import InputError
from snpsel.io.formats.loadings import Loadings, decode_loadings
from snpsel.io.text.lines import open_text
from snpsel.stats.families import FAMILIES
from snpsel.version import VERSION

FORMAT_VERSION = 3
# A model gets the oldest version that can hold it, so that earlier versions of snpsel read it.
PLAIN_VERSION = 1
COMPONENTS_VERSION = 2


@dataclass(frozen=True)
class ModelVariant:
    chr: str | None
    id: str
    position: int | None
    a1: str | None
    a2: str | None
    a1_freq: float | None  # In the training samples.
    mean: float  # Stands in for a missing call.
    conditioned: bool  # Named by --condition, not selected.
    occurrence: int  # Counts earlier variants with the same chromosome, ID, position and alleles.


@dataclass(frozen=True)
class ModelTerm:
    covariate: str
    level: str | None  # None for a number.


@dataclass(frozen=True)
class Coefficients:
    """On the scale of the input files: for each A1 allele, and each unit of a covariate."""

    intercept: float
    terms: list[float]
    variants: list[float]
    log_shape: float | None  # The family's extra parameter, if it has one.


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
    variants: list[ModelVariant]
    terms: list[ModelTerm]
    levels: dict[str, list[str]]
    coefficients: dict[str, Coefficients]  # joint and comblr.
    components: ModelComponents | None = None
    # The places of the variants at which a man counts 0 or 1. If one is on Y, others have no call.
    haploid: list[int] = field(default_factory=list)

    def to_json(self) -> str:
        version = COMPONENTS_VERSION if self.components else PLAIN_VERSION
        version = FORMAT_VERSION if self.haploid else version
        fields = {"format_version": version, "snpsel_version": VERSION}
        fields |= asdict(replace(self, components=None))
        del fields["components"]
        if not self.haploid:
            del fields["haploid"]
        if own := self.components:
            fields["components"] = {
                "covariates": own.covariates,
                "loadings": own.loadings.encoded(),
            }
        return json.dumps(fields, indent=1, allow_nan=False) + "\n"


def read_model(path: Path) -> Model:
    with open_text(path) as file:
        text = file.read()
    try:
        fields = json.loads(text)
        if fields["format_version"] <= FORMAT_VERSION:
            return _checked(_from_fields(fields))
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is not a whole snpsel model: {cause}. Give the OUT.model.json that select "
            "wrote."
        ) from None
    raise InputError(
        f"{path} has format version {fields['format_version']}, and this snpsel reads up to "
        f"{FORMAT_VERSION}. Upgrade snpsel."
    )


def _from_fields(fields: dict[str, Any]) -> Model:
    version = fields["format_version"]
    has_components = version == COMPONENTS_VERSION or "components" in fields
    return Model(
        family=FAMILIES[fields["family"]].name,
        trait=fields["trait"],
        trait_coding=fields["trait_coding"],
        samples=fields["samples"],
        variants=[ModelVariant(**variant) for variant in fields["variants"]],
        terms=[ModelTerm(**term) for term in fields["terms"]],
        levels=fields["levels"],
        coefficients={
            name: Coefficients(**fields["coefficients"][name]) for name in ("joint", "comblr")
        },
        components=_components(fields["components"]) if has_components else None,
        haploid=list(fields["haploid"]) if version > COMPONENTS_VERSION else [],
    )


def _components(fields: dict[str, Any]) -> ModelComponents:
    loadings = decode_loadings(fields["loadings"])
    if len(set(fields["covariates"])) != len(loadings.names):
        raise ValueError("its components do not match their loadings")
    return ModelComponents(list(fields["covariates"]), loadings)


def _checked(model: Model) -> Model:
    if not set(model.haploid) <= set(range(len(model.variants))):
        raise ValueError("its haploid variants are not among its variants")
    for c in model.coefficients.values():
        if (len(c.variants), len(c.terms)) != (len(model.variants), len(model.terms)):
            raise ValueError("its coefficients do not match its variants and covariates")
        means = [variant.mean for variant in model.variants]
        numbers = [c.intercept, *c.terms, *c.variants, *means]
        shape = [c.log_shape] * FAMILIES[model.family].extra
        if not np.isfinite([*numbers, *shape]).all():  # type: ignore[arg-type]
            raise ValueError("a coefficient is not a finite number")
    return model
