// For each trait: scan, select, predict on held-out samples, report.
//
// Inputs are staged under fixed names, and a trait's name travels in a file,
// so no text of the user's is ever part of a script.

include { SNPSEL_SCAN    } from './modules/snpsel/scan/main'
include { SNPSEL_SELECT  } from './modules/snpsel/select/main'
include { SNPSEL_PREDICT } from './modules/snpsel/predict/main'
include { SNPSEL_REPORT  } from './modules/snpsel/report/main'

def existing(name) {
    return file(name, checkIfExists: true, glob: false)
}

// The trait's name where that is plain. Otherwise a plain form, kept distinct by a hash.
def folderOf(name) {
    def plain = name.replaceAll(/\W/, '_')
    return plain == name ? name : plain + '-' + name.md5().take(6)
}

workflow {
    if (!params.bfile || !params.pheno || !params.traits) {
        error('Give --bfile PREFIX, --pheno FILE and --traits FILE, which has one trait name on each line.')
    }

    cohort = channel.value(
        [
            existing("${params.bfile}.bed"),
            existing("${params.bfile}.bim"),
            existing("${params.bfile}.fam"),
            existing(params.pheno),
            params.covar ? existing(params.covar) : [],
        ]
    )
    names = channel.fromList(existing(params.traits).readLines()*.trim().findAll().unique())
        .collectFile { name -> [folderOf(name) + '.txt', name] }
        .map { stored -> [[id: stored.baseName], stored] }

    SNPSEL_SCAN(names, cohort)
    SNPSEL_SELECT(names, cohort)
    SNPSEL_PREDICT(names.join(SNPSEL_SELECT.out.model), cohort)
    SNPSEL_REPORT(SNPSEL_SELECT.out.results)

    SNPSEL_SCAN.out.versions.first()
        .mix(SNPSEL_SELECT.out.versions.first(), SNPSEL_PREDICT.out.versions.first(), SNPSEL_REPORT.out.versions.first())
        .collectFile(name: 'versions.yml', storeDir: params.outdir)
}
