// For each trait: scan, select, predict on held-out samples, report.
// If asked: qc before that, a polygenic model beside it, and a selection from summary statistics.
// With --mixed the scan is one fit, and then a job for each chromosome.
//
// lib/Inputs.groovy turns the settings into quoted flags, so the user's text stays text.

include { SNPSEL_QC         } from './modules/snpsel/qc/main'
include { SNPSEL_SCAN       } from './modules/snpsel/scan/main'
include { SNPSEL_FIT        } from './modules/snpsel/fit/main'
include { SNPSEL_CHROMOSOME } from './modules/snpsel/chromosome/main'
include { SNPSEL_JOIN       } from './modules/snpsel/join/main'
include { SNPSEL_SELECT     } from './modules/snpsel/select/main'
include { SNPSEL_POLYGENIC  } from './modules/snpsel/polygenic/main'
include { SNPSEL_SUMSTATS   } from './modules/snpsel/sumstats/main'
include { SNPSEL_PREDICT    } from './modules/snpsel/predict/main'
include { SNPSEL_REPORT     } from './modules/snpsel/report/main'

// The trait's name where that is plain. Otherwise a plain form, kept distinct by a hash.
def folderOf(name) {
    def plain = name.replaceAll(/\W/, '_')
    return plain == name ? name : plain + '-' + name.md5().take(6)
}

workflow {
    def formats = [params.bfile, params.pfile, params.bgen, params.vcf].findAll()
    if (formats.size() != 1 || !(params.traits ? params.pheno : params.sumstats)) {
        error('Give one of --bfile, --pfile, --bgen and --vcf. Then give --pheno FILE with --traits FILE, which has one trait name on each line; or --sumstats FILE.')
    }
    def lines = params.traits ? file(params.traits, checkIfExists: true, glob: false).readLines('UTF-8') : []
    def metas = lines
        .collect { line -> line.replace('\uFEFF', '').trim() }
        .findAll()
        .unique()
        .collect { line -> Inputs.traitOf(line, params) }
        .collect { meta -> meta + [id: folderOf(meta.name)] }
    def unknown = Inputs.unknown(params)
    def traits = channel.fromList(metas)
    def selections = traits.map { meta -> [meta, []] }
    def shared = [id: '.'] // Its results lie beside the traits' folders.
    def failed = channel.value([])
    def to_report = channel.empty()

    if (params.traits && !metas) {
        error("${params.traits} names no trait.")
    }
    if (metas.collect { meta -> meta.id }.unique().size() < metas.size()) {
        error("${params.traits} names a trait twice, with other flags.")
    }
    if (args) {
        error("No setting takes ${args.join(', ')}. For several files, give one name with chr# or chr{1:22}, in quotes.")
    }
    if (unknown) {
        // Not an error, as a cluster's own config may add settings.
        log.warn("These settings have no effect: ${unknown.join(', ')}. nextflow.config lists the names, which have _ and not -. Give snpsel's own flags as in --cohort_flags='--maf 0.01'.")
    }

    if (Inputs.isOn(params.qc)) {
        SNPSEL_QC(shared, channel.value(Inputs.of('qc', params, workflow.launchDir, [])))
        failed = SNPSEL_QC.out.failed.map { list -> [list] }
        to_report = to_report.mix(SNPSEL_QC.out.results)
    }
    def for_scan = failed.map { lists -> Inputs.of('scan', params, workflow.launchDir, lists) }
    def for_select = failed.map { lists -> Inputs.of('select', params, workflow.launchDir, lists) }
    def for_predict = failed.map { lists -> Inputs.of('predict', params, workflow.launchDir, lists) }
    def for_polygenic = failed.map { lists -> Inputs.of('polygenic', params, workflow.launchDir, lists) }

    if (params.sumstats) {
        SNPSEL_SUMSTATS(shared, failed.map { lists -> Inputs.of('sumstats', params, workflow.launchDir, lists) })
        to_report = to_report.mix(SNPSEL_SUMSTATS.out.results)
    }
    if (Inputs.isOn(params.mixed)) {
        SNPSEL_FIT(traits, for_scan)
        def chromosomes = SNPSEL_FIT.out.chromosomes
            .join(SNPSEL_FIT.out.fit)
            .flatMap { meta, list, fit -> (1..list.readLines().size()).collect { k -> [meta, k, fit] } }
        SNPSEL_CHROMOSOME(chromosomes, for_scan)
        SNPSEL_JOIN(SNPSEL_CHROMOSOME.out.scan.groupTuple())
        if (Inputs.sharesFit(params)) {
            selections = SNPSEL_FIT.out.fit
        }
    }
    else {
        SNPSEL_SCAN(traits, for_scan)
    }
    SNPSEL_SELECT(selections, for_select)
    SNPSEL_PREDICT(SNPSEL_SELECT.out.model.combine(SNPSEL_SELECT.out.held_out, by: 0), for_predict)
    SNPSEL_POLYGENIC(traits.filter { meta -> meta.polygenic }, for_polygenic)
    SNPSEL_REPORT(to_report.mix(SNPSEL_SELECT.out.results, SNPSEL_POLYGENIC.out.results))

    SNPSEL_SELECT.out.versions.first().collectFile(name: 'versions.yml', storeDir: params.outdir.toString())
}
