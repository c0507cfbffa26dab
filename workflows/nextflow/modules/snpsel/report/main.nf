process SNPSEL_REPORT {
    tag "${meta.id}"
    label 'process_single'

    input:
    tuple val(meta), path(selection)

    output:
    tuple val(meta), path('select.report.html'), emit: results
    path 'versions.yml', emit: versions

    when:
    task.ext.when == null || task.ext.when

    script:
    def args = task.ext.args ?: ''
    """
    snpsel report select ${args}

    printf '"%s":\\n    snpsel: %s\\n' "${task.process}" "\$(snpsel --version | cut -d ' ' -f 2)" > versions.yml
    """

    stub:
    """
    touch select.report.html

    printf '"%s":\\n    snpsel: %s\\n' "${task.process}" "\$(snpsel --version | cut -d ' ' -f 2)" > versions.yml
    """
}
