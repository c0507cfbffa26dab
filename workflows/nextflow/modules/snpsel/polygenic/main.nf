process SNPSEL_POLYGENIC {
    tag "${meta.id}"
    label 'process_mpi'

    input:
    val meta
    tuple val(flags), path('filesets/*'), path('file?/*')

    output:
    tuple val(meta), path('polygenic.*'), emit: results

    when:
    task.ext.when == null || task.ext.when

    script:
    def args = task.ext.args ?: ''
    """
    ${task.ext.launcher} snpsel polygenic ${flags.line} ${meta.flag} \\
        --out polygenic --threads ${task.ext.threads} --memory ${task.ext.memory_mb}M ${args}
    """

    stub:
    """
    touch polygenic.model.json polygenic.run.json
    """
}
