"""snpsel simulate network."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from snpsel.io.formats.plink1 import MAGIC
from snpsel.io.variants import SCHEMA
from snpsel.jobs.job import running
from snpsel.journal import Journal
from snpsel.kernels.calls import pack
from snpsel.options.simulate import NetworkOptions
from snpsel.output.files import Outputs
from snpsel.output.fileset import sample_ids, write_bim, write_fam
from snpsel.simulate.network import Network

SPACING = 1000  # Base pairs between the made-up positions of --as-genotypes.


def run(options: NetworkOptions, journal: Journal) -> dict[str, Any]:
    with running("simulate network", options, journal) as job:
        if job.outputs:
            network = Network(options)
            write = _write_fileset if options.as_genotypes else _write_matrix
            is_case = write(network, job.outputs, journal)
            pheno = sample_ids(options.samples) | {"BINARY": is_case + 1}
            job.write_table("pheno", pa.table(pheno))
            edges = _edge_table(network)
            job.write_table("edges.tsv", edges)
            blanket = _blanket_table(network)
            job.write_table("truth.tsv", blanket)
            journal.note(
                f"Simulated {options.samples:,} samples of a network with {options.features:,} "
                f"features and {len(edges):,} edges. The target's Markov blanket has "
                f"{len(blanket):,} features."
            )
    return job.record


def _edge_table(network: Network) -> pa.Table:
    names = pa.array(network.names)
    sources, targets, weights = network.edges()
    return pa.table({"FROM": names.take(sources), "TO": names.take(targets), "WEIGHT": weights})


def _blanket_table(network: Network) -> pa.Table:
    roles = network.blanket()
    names = pa.array(network.names).take(np.array(list(roles), int))
    return pa.table({"SNP": names, "ROLE": pa.array(roles.values(), pa.string())})


def _feature_names(network: Network) -> list[str]:
    return [name for name in network.names if name != "T"]


def _write_matrix(network: Network, outputs: Outputs, journal: Journal) -> NDArray:
    """Draw the samples and write their features as Parquet. Returns which are cases."""
    n = network.options.samples
    names = _feature_names(network)
    ids = sample_ids(n)
    is_case = np.empty(n, bool)
    schema = pa.schema(dict.fromkeys(ids, pa.string()) | dict.fromkeys(names, pa.float32()))
    plain = {
        "use_dictionary": False,
        "write_statistics": False,
        "compression": "none",
        "store_schema": False,
    }
    with outputs.open("parquet") as file, pq.ParquetWriter(file, schema, **plain) as writer:
        for span, values in network.sample(n):
            is_case[span] = values[network.target]
            features = (row for j, row in enumerate(values) if j != network.target)
            writer.write_table(
                pa.table([ids["FID"][span], ids["IID"][span], *features], schema=schema)
            )
            journal.progress("Simulating samples", span.stop, n)
    return is_case


def _write_fileset(network: Network, outputs: Outputs, journal: Journal) -> NDArray:
    """Draw the samples and write their features as a PLINK fileset. Returns which are cases."""
    n = network.options.samples
    names = _feature_names(network)
    packed = np.empty((network.size, -(-n // 4)), np.uint8)
    is_case = np.empty(n, bool)
    for span, values in network.sample(n):
        is_case[span] = values[network.target]
        counts = values.astype(np.uint8)
        codes = 3 - counts - counts // 2  # A .bed has 3, 2 and 0 for 0, 1 and 2 copies of A1.
        packed[:, span.start // 4 : -(-span.stop // 4)] = pack(codes)
        journal.progress("Simulating samples", span.stop, n)
    with outputs.open("bed") as bed:
        bed.writelines([MAGIC, packed[: network.target].data, packed[network.target + 1 :].data])
    with outputs.open("bim") as bim:
        m = len(names)
        positions = np.arange(1, m + 1) * SPACING
        variants = pa.table([["1"] * m, names, positions, ["A"] * m, ["G"] * m], schema=SCHEMA)
        write_bim(bim, variants, np.zeros(m))
    with outputs.open("fam") as fam:
        write_fam(fam, n, is_case)
    return is_case
