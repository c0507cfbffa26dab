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


def run(options: NetworkOptions, journal: Journal) -> dict[str, Any]:
    with running("simulate network", options, journal) as job:
        if job.outputs:
            network = Network(options)
            write = _write_fileset if options.as_genotypes else _write_matrix
            is_case = write(network, job.outputs, journal)
            job.write_table(
                "pheno", pa.table(sample_ids(options.samples) | {"BINARY": is_case + 1})
            )
            names, (sources, targets, weights), roles = (
                pa.array(network.names),
                network.edges(),
                network.blanket(),
            )
            job.write_table(
                "edges.tsv",
                pa.table(
                    {"FROM": names.take(sources), "TO": names.take(targets), "WEIGHT": weights}
                ),
            )
            truth = {
                "SNP": names.take(np.array(list(roles), int)),
                "ROLE": pa.array(roles.values(), pa.string()),
            }
            job.write_table("truth.tsv", pa.table(truth))
            journal.note(
                f"Simulated {options.samples:,} samples of a network with {options.features:,} "
                f"features and {len(weights):,} edges. The target's Markov blanket has "
                f"{len(roles):,} features."
            )
    return job.record


def _write_matrix(network: Network, outputs: Outputs, journal: Journal) -> NDArray:
    n, names = network.options.samples, [name for name in network.names if name != "T"]
    ids, is_case = sample_ids(n), np.empty(n, bool)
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
    n, names = network.options.samples, [name for name in network.names if name != "T"]
    packed, is_case = np.empty((network.size, -(-n // 4)), np.uint8), np.empty(n, bool)
    for span, values in network.sample(n):
        is_case[span] = values[network.target]
        counts = values.astype(np.uint8)
        packed[:, span.start // 4 : -(-span.stop // 4)] = pack(3 - counts - counts // 2)
        journal.progress("Simulating samples", span.stop, n)
    with outputs.open("bed") as bed:
        bed.writelines([MAGIC, packed[: network.target].data, packed[network.target + 1 :].data])
    with outputs.open("bim") as bim:
        m = len(names)
        variants = pa.table(
            [["1"] * m, names, np.arange(1, m + 1) * 1000, ["A"] * m, ["G"] * m], schema=SCHEMA
        )
        write_bim(bim, variants, np.zeros(m))
    with outputs.open("fam") as fam:
        write_fam(fam, n, is_case)
    return is_case
