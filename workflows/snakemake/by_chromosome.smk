"""The scan with a mixed model: one fit for each trait, then a job for each chromosome."""


localrules:
    join,


checkpoint fit:
    input:
        SCAN_INPUTS,
        FAILED,
    output:
        chromosomes=f"{RESULTS}/all.chromosomes.txt",
        **FITTED,
    log:
        f"{RESULTS}/logs/fit.txt",
    conda:
        "environment.yaml"
    threads: config["threads"]
    resources:
        mem_mb=config["memory_mb"],
        runtime=config["minutes"],
    params:
        contents=contents_of(SCAN_INPUTS),
        flags=flags(*MODEL_FLAGS, *config["scan_flags"]),
        out=prefix_of(".chromosomes.txt"),
    shell:
        "snpsel scan --null-only {params.flags:q} --out {params.out:q}"
        " --threads {threads} --memory {resources.mem_mb}M > {log:q} 2>&1"


rule scan:
    input:
        SCAN_INPUTS,
        FAILED,
        **FITTED,
    output:
        f"{RESULTS}/chromosomes/{{index}}.scan.tsv",
    log:
        f"{RESULTS}/logs/scan-{{index}}.txt",
    conda:
        "environment.yaml"
    threads: config["threads"]
    resources:
        mem_mb=config["memory_mb"],
        runtime=config["minutes"],
    params:
        contents=contents_of(SCAN_INPUTS),
        flags=flags(*MODEL_FLAGS, *config["scan_flags"]),
        fit=flags_of_fit,
        out=prefix_of(".scan.tsv"),
    shell:
        "snpsel scan --chr-index {wildcards.index} {params.flags:q} {params.fit:q}"
        " --out {params.out:q} --threads {threads} --memory {resources.mem_mb}M > {log:q} 2>&1"


rule join:
    input:
        scans_of_chromosomes,
    output:
        f"{RESULTS}/all.scan.tsv",
    log:
        f"{RESULTS}/logs/join.txt",
    conda:
        "environment.yaml"
    params:
        first=lambda wildcards, input: input[0],
    shell:
        "(head -n 1 {params.first:q} && tail -q -n +2 {input:q}) > {output:q} 2> {log:q}"
