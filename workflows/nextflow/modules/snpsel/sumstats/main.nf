process SNPSEL_SUMSTATS {
    label 'process_medium'

    input:
    val meta
    tuple val(flags), path('filesets/*'), path('file?/*')

    output:
    tuple val(meta), path('sumstats.*'), emit: results

    when:
    task.ext.when == null || task.ext.when

    script:
    def args = task.ext.args ?: ''
    """
    snpsel select ${flags.line} --out sumstats --threads ${task.cpus} --memory ${task.memory.toMega()}M ${args}
    """

    stub:
    """
    touch sumstats.model.json sumstats.run.json
    """
}
