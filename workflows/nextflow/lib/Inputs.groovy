import java.nio.file.Files
import java.nio.file.Path

// The user's settings as snpsel's flags, and the files that a task needs for them.
//
// A process declares path('filesets/*') and path('file?/*'). So a file of `filesets` is staged as
// filesets/NAME, and the K-th of `files` as fileK/NAME. The flags name them there.
class Inputs {
    static final List GENOTYPES = ['bfile', 'pfile', 'bgen', 'sample', 'vcf']
    static final List COHORT = GENOTYPES + ['pheno', 'covar', 'grm_bfile', 'grm_extract']
    static final List OTHERS = [
        'traits', 'pcs', 'mixed', 'outdir', 'holdout', 'ranks', 'mpi_type', 'threads', 'memory_mb', 'minutes',
        'cohort_flags', 'scan_flags', 'select_flags', 'slurm_flags',
        'qc', 'qc_flags', 'polygenic', 'polygenic_flags', 'sumstats', 'sumstats_flags',
    ]
    static final Map FILESETS = [
        '--bfile': ['.bed', '.bim', '.fam'],
        '--pfile': ['.pgen', '.pvar', '.psam'],
        '--grm-bfile': ['.bed', '.bim', '.fam'],
    ]
    static final List FILES = [
        '--bgen', '--sample', '--vcf', '--bed', '--bim', '--fam', '--pheno', '--covar', '--keep',
        '--remove', '--extract', '--exclude', '--extract-range', '--exclude-range', '--condition',
        '--grm-extract', '--null', '--project', '--matrix', '--sumstats', '--genes',
    ]
    static final List CHROMOSOMES = (0..99).collectMany { k -> ["$k", "$k".padLeft(2, '0')]*.toString() }.unique() +
        ['X', 'Y', 'XY', 'PAR1', 'PAR2', 'Z', 'W', 'M', 'MT']

    Path folder // Relative names count from here.
    List filesets = []
    List files = []

    // A process's last input: [flags, filesets, files]. `failed` is qc's list, if there is one.
    static List of(String job, Map params, Path folder, List failed) {
        def named = { List keys ->
            keys.findAll { key -> params[key] }
                .collectMany { key -> [params[key]].flatten().collect { name -> "--${key.replace('_', '-')}=${name}" } }
        }
        def cohort = named(COHORT) + words(params.cohort_flags)
        def pcs = ['--pcs', params.pcs]
        def model = (isOn(params.mixed) ? ['--mixed'] : []) + pcs
        def holdout = ['--holdout', params.holdout]
        def own = [
            qc: named(GENOTYPES) + words(params.qc_flags),
            scan: cohort + model + words(params.scan_flags),
            select: cohort + model + holdout + words(params.select_flags),
            polygenic: cohort + pcs + holdout + words(params.polygenic_flags),
            predict: cohort,
            sumstats: named(GENOTYPES + ['sumstats']) + words(params.sumstats_flags),
        ]
        def inputs = new Inputs(folder: folder)
        def line = inputs.line(own[job] + failed.collect { path -> "--remove=${path}" })
        // -resume takes no note of the order of files, unless it is in a value.
        return [[line: line, sources: inputs.files*.toString()], inputs.filesets, inputs.files]
    }

    // A line of the file of traits: a name, and after a tab that trait's own flags.
    static Map traitOf(String line, Map params) {
        def cells = line.split('\t', 2)*.trim()
        def own = cells.size() == 2 ? words(cells[1]) : []
        if (own.any { word -> word.split('=')[0] in FILES + FILESETS.keySet() }) {
            throw new IllegalArgumentException("A trait's own flags cannot name a file: ${line}")
        }
        // polygenic takes linear and logistic traits only.
        def all = (words(params.cohort_flags) + own).join(' ')
        return [
            name: cells[0],
            flag: (["--pheno-name=${cells[0]}"] + own).collect { word -> quoted(word) }.join(' '),
            polygenic: isOn(params.polygenic) && !(all =~ /--event-name|--family[ =](?!auto|linear|logistic)/),
        ]
    }

    // Settings that nothing reads, such as --maf. Nextflow would pass over them in silence.
    static List unknown(Map params) {
        return params.keySet()*.toString() - COHORT - OTHERS
    }

    // Whether select can reuse the scan's mixed model. Held-out samples must have no part in its own.
    static boolean sharesFit(Map params) {
        def own = words(params.scan_flags) + words(params.select_flags)
        return params.holdout.toString().toDouble() == 0 && !own.any { word -> word =~ /^--(holdout|grm-|pcs)/ }
    }

    // A value from the command line may be text.
    static boolean isOn(value) {
        def text = value.toString().toLowerCase()
        if (text != 'true' && text != 'false') {
            throw new IllegalArgumentException("A switch takes true or false, not ${value}.")
        }
        return text == 'true'
    }

    // For bash, to which it then stays one word of text.
    static String quoted(word) {
        return "'" + word.toString().replace("'", "'\\''") + "'"
    }

    // Split at spaces, except within quotes.
    static List words(text) {
        if (text.toString().replaceAll(/'[^']*'|"[^"]*"/, '') =~ /['"]/) {
            throw new IllegalArgumentException("A quote is not closed in: ${text}")
        }
        return text.toString().findAll(/(?:[^\s'"]|'[^']*'|"[^"]*")+/).collect { word ->
            word.replaceAll(/'([^']*)'|"([^"]*)"/, '$1$2')
        }
    }

    // The words, quoted, with each name of a file replaced by its place in the task's folder.
    String line(List given) {
        def rest = given*.toString()
        def line = []
        while (rest) {
            def word = rest.remove(0)
            def parts = word.split('=', 2)
            def flag = parts[0]
            if (FILESETS.containsKey(flag) || flag in FILES) {
                def name = parts.size() == 2 ? parts[1] : rest.remove(0)
                line += staged(flag, name).collect { place -> "${flag}=${place}" }
            } else {
                line << word
            }
        }
        return line.collect { word -> quoted(word) }.join(' ')
    }

    List staged(String flag, String name) {
        def endings = FILESETS[flag]
        if (!endings) {
            return expanded(name, '').collect { each ->
                def file = existing(each)
                "file${add(files, file)}/${file.fileName}"
            }
        }
        return expanded(name - ~"\\${endings[0]}\$", endings[0]).collect { prefix ->
            endings.each { ending -> add(filesets, existing(prefix + ending)) }
            "filesets/${folder.resolve(prefix).fileName}"
        }
    }

    // The names that chr# or chr{1:22} stands for.
    List expanded(String name, String ending) {
        def span = name =~ /\{(\d+)(?::|\.\.)(\d+)\}/
        if (isThere(name + ending)) {
            return [name]
        }
        if (span.find()) {
            def numbers = span.group(1).toInteger()..span.group(2).toInteger()
            return numbers.collect { k -> name.replace(span.group(), "$k".padLeft(span.group(1).size(), '0')) }
        }
        return CHROMOSOMES.collect { each -> name.replace('#', each) }.findAll { each -> isThere(each + ending) } ?: [name]
    }

    boolean isThere(String name) {
        return Files.exists(folder.resolve(name))
    }

    Path existing(String name) {
        def found = [name, name + '.zst'].find { each -> isThere(each) }
        if (!found) {
            throw new IllegalArgumentException("${folder.resolve(name)}: no such file. Check the path.")
        }
        return folder.resolve(found)
    }

    // Its place in the list, from 1. Each file is there once.
    static int add(List list, Path file) {
        def names = list*.toString()
        if (!names.contains(file.toString())) {
            list.add(file)
            return list.size()
        }
        return names.indexOf(file.toString()) + 1
    }
}
