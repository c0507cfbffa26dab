process SNPSEL_QC {
    label 'process_medium'

    input:
    val meta
    tuple val(flags), path('filesets/*'), path('file?/*')

    output:
    tuple val(meta), path('qc.*'), emit: results
    path('qc.remove.txt'), emit: failed

    when:
    task.ext.when == null || task.ext.when

    script:
    def args = task.ext.args ?: ''
    """
    snpsel qc ${flags.line} --out qc --threads ${task.cpus} --memory ${task.memory.toMega()}M ${args}
    """

    stub:
    """
    touch qc.remove.txt qc.run.json
    """
}
