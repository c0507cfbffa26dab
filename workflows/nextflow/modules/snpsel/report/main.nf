process SNPSEL_REPORT {
    tag "${meta.id}"
    label 'process_single'

    input:
    tuple val(meta), path('*')

    output:
    tuple val(meta), path('*.report.html'), emit: results

    when:
    task.ext.when == null || task.ext.when

    script:
    def args = task.ext.args ?: ''
    """
    snpsel report \$(basename *.run.json .run.json) ${args}
    """

    stub:
    """
    touch \$(basename *.run.json .run.json).report.html
    """
}
