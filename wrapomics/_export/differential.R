@mark@
#
# Edit design.tsv, and then run `Rscript differential.R`, or source() this file in its folder. It reads values.tsv and
# design.tsv, writes differential.tsv, and describes the test in methods.txt. It needs only the package limma.

# ---- Settings. Names are columns of design.tsv. A subject or covariate that you delete there leaves the model. ----

condition <- @condition@ # what is tested
subject <- @subject@ # who gave several samples
covariates <- @covariates@ # what is adjusted for
quantities <- @quantities@ # those of the above that are numbers, and not groups
hidden_factors <- @hidden_factors@ # those of the covariates that were estimated from the values

reference <- list() # the group that the others are compared with
@reference@

most_groups <- 8 # up to so many, all pairs of groups are compared
least_count <- 10 # of a gene that is tested, at the median library size and in as many samples as the smallest group

kind <- @kind@ # of the values
to_log2 <- @to_log2@ # the factor that makes logs log2

# ---- The labels as they were exported, to tell what was edited. ----

coded <- function(labels, codes) factor(codes, seq_along(labels), labels)
exported <- list()
@exported@

# ---- Reading. Names stay text, and are recognised after a spreadsheet has saved them. ----

say <- function(...) writeLines(paste0(...), useBytes = TRUE)
fail <- function(...) stop(..., call. = FALSE)
listed <- function(names, most = 6) {
  more <- if (length(names) > most) paste(" and", length(names) - most, "more")
  paste0(paste0("'", head(names, most), "'", collapse = ", "), more)
}

# What a name keeps in a spreadsheet, which turns 007 into 7 and true into TRUE. An apostrophe marks text.
plain <- function(text) {
  text <- sub("^'", "", trimws(text))
  number <- as_number(text)
  ifelse(is.na(number), tolower(text), as.character(number))
}

as_number <- function(text) {
  is_number <- grepl("^[-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?$", text)
  as.numeric(sub(",", ".", ifelse(is_number, text, NA), fixed = TRUE))
}

# Where each text is among the known ones: as it stands, or else as the only one that it resembles.
find <- function(text, known) {
  at <- match(trimws(text), trimws(known))
  at[is.na(at)] <- match(sub("^'", "", trimws(text)), trimws(known))[is.na(at)]
  keys <- plain(known)
  keys[keys %in% keys[duplicated(keys)]] <- NA
  ifelse(is.na(at), match(plain(text), keys), at)
}

read_text <- function(...) {
  read.table(..., header = TRUE, check.names = FALSE, quote = "\"", comment.char = "", na.strings = character(),
             encoding = "UTF-8", row.names = NULL)
}

# Spreadsheets save text in UTF-8, UTF-16 or Windows' code page, and with tabs, semicolons or commas.
read_design <- function() {
  bytes <- readBin("design.tsv", "raw", file.size("design.tsv"))
  text <- if (any(bytes == 0)) iconv(list(bytes), "UTF-16", "UTF-8") else rawToChar(bytes)
  if (!is.na(text) && !validUTF8(text)) text <- iconv(text, "CP1252", "UTF-8", sub = "?")
  Encoding(text) <- "UTF-8"
  text <- gsub("\r\n?", "\n", sub("^\ufeff", "", text))
  separator <- Find(function(each) grepl(each, sub("\n.*", "", text)), c("\t", ";", ","))
  unreadable <- function(cause) fail("design.tsv is no table. Save it as text with tabs. ", conditionMessage(cause))
  design <- tryCatch(read_text(text = text, sep = c(separator, "\t")[1], colClasses = "character", fill = TRUE),
                     error = unreadable, warning = unreadable)
  known <- c("sample", "use", "library_size", "position", condition, subject, covariates,
             paste0("suggested_", names(exported)))
  at <- find(names(design), known)
  at[duplicated(at) | (known[at] %in% names(design) & known[at] != names(design))] <- NA
  names(design)[!is.na(at)] <- known[at[!is.na(at)]]
  if (length(lost <- setdiff(c("sample", "use", condition, if (kind == "counts") "library_size"), names(design)))) {
    fail("design.tsv has no column ", listed(lost), ". Put it back, and save the file as text with tabs.")
  }
  if (length(others <- setdiff(names(design), c(known, "note", "")))) {
    say("Not in the model: ", listed(others), ". To adjust for a column, add it to `covariates` in this script.")
  }
  design[rowSums(design != "") > 0, ]
}

read_values <- function() {
  n <- ncol(read_text("values.tsv", sep = "\t", nrows = 1, colClasses = "character")) - 1
  table <- read_text("values.tsv", sep = "\t", colClasses = c("character", rep("numeric", n)))
  matrix(unlist(table[-1], use.names = FALSE), ncol = n, dimnames = list(table[[1]], names(table)[-1]))
}

# Each row's column of values.tsv. Its position decides where its name repeats, or a spreadsheet has changed that.
sample_columns <- function(design, samples) {
  named <- match(trimws(design[["sample"]]), trimws(samples))
  if (is.null(design[["position"]])) return(named)
  at <- match(as_number(design[["position"]]), seq_along(samples))
  is_other <- !is.na(named) & !is.na(at) & plain(design[["sample"]]) != plain(samples[at])
  if (any(is_other)) {
    fail("In design.tsv, ", listed(design[["sample"]][is_other]), " has the position of another sample. Edit the ",
         "labels and `use`, and leave the names, the positions and values.tsv as they were.")
  }
  ifelse(is.na(at), named, at)
}

as_use <- function(design) {
  words <- tolower(trimws(design[["use"]]))
  is_used <- words %in% c("true", "t", "yes", "y", "1")
  if (any(is_odd <- !is_used & !words %in% c("false", "f", "no", "n", "0"))) {
    fail("In design.tsv, `use` must be TRUE or FALSE, and is ", listed(unique(words[is_odd])), " for ",
         listed(design[["sample"]][is_odd]), ".")
  }
  is_used
}

as_quantity <- function(design, name) {
  text <- trimws(design[[name]])
  numbers <- as_number(text)
  if (any(is_odd <- is.na(numbers) & !text %in% c("", "NA"))) {
    fail("In design.tsv, '", name, "' must hold numbers, and is ", listed(unique(text[is_odd])), " for ",
         listed(design[["sample"]][is_odd]), ". If it names groups, take it out of `quantities` in this script.")
  }
  numbers
}

as_groups <- function(text, name) {
  known <- levels(exported[[name]])
  at <- find(text, known)
  labels <- ifelse(is.na(at), trimws(text), known[at])
  labels[is.na(at) & labels %in% c("", "NA")] <- NA
  if (is.null(known) && !name %in% subject && !anyNA(as_number(na.omit(labels))) && mean(duplicated(labels)) < 0.5) {
    fail("'", name, "' holds many numbers. Add it to `quantities` in this script, or write its groups as words.")
  }
  droplevels(factor(labels, unique(c(known, labels[!is.na(labels)])), exclude = NA))
}

# Undo what a spreadsheet made of whole labels, as the date 02-Jan of 1-2, in a column and in its suggestions.
restore_labels <- function(design, name, old) {
  text <- design[[name]]
  gone <- setdiff(old, levels(old)[find(text, levels(old))])
  for (new in unique(text[is.na(find(text, levels(old))) & grepl("[0-9?]", text)])) {
    was <- names(which.max(table(old[text == new])))
    if (!isTRUE(was %in% gone) || mean(text[old %in% was] == new) <= 0.5) next
    say("Note: took '", new, "' in '", name, "' for what a spreadsheet made of '", was, "'.")
    for (column in intersect(paste0(c("", "suggested_"), name), names(design))) {
      design[[column]][design[[column]] == new] <- was
    }
  }
  design
}

# Read the samples that are used. Returns their values, their columns of the design, and sentences for the methods.
read_study <- function() {
  values <- read_values()
  design <- read_design()
  design <- design[as_use(design), ]
  at <- sample_columns(design, colnames(values))
  if (any(is_lost <- is.na(at) | duplicated(at))) {
    fail("design.tsv lists ", listed(design[["sample"]][is_lost]), " twice, or values.tsv has no such sample.")
  }
  for (name in intersect(names(exported), names(design))) design <- restore_labels(design, name, exported[[name]][at])
  if (length(lost <- setdiff(c(subject, covariates), names(design)))) {
    say("Not in the model, as design.tsv has no such column: ", listed(lost), ".")
  }
  sheet <- list()
  for (name in intersect(c(condition, subject, covariates), names(design))) {
    sheet[[name]] <- if (name %in% quantities) as_quantity(design, name) else as_groups(design[[name]], name)
  }
  is_known <- Reduce(`&`, lapply(sheet[condition], Negate(is.na)))
  if (!any(is_known)) fail("Nothing can be tested: no sample in design.tsv is used and has a condition.")
  design <- design[is_known, ]
  at <- at[is_known]
  sheet <- lapply(sheet, `[`, is_known)
  samples <- colnames(values)[at]
  done <- if (length(at) < ncol(values)) {
    paste0("Left out ", ncol(values) - length(at), " of ", ncol(values), " samples: ",
           listed(colnames(values)[-at]), ".")
  }
  for (name in intersect(names(exported), names(sheet))) {
    labels <- as.character(sheet[[name]])
    if (any(is_edited <- paste(labels) != paste(exported[[name]][at]))) {
      done <- c(done, paste0("Changed the label in '", name, "' of ", listed(samples[is_edited]), "."))
      if (name %in% condition && any(hidden_factors %in% names(sheet))) {
        done <- c(done, "Left out the hidden factors, which were estimated with the earlier labels.")
        sheet[hidden_factors] <- NULL
      }
    }
    suggested <- design[[paste0("suggested_", name)]]
    if (!is.null(suggested) && any(is_doubtful <- paste(labels) != paste(as_groups(suggested, name)))) {
      say("Note: the scan suggests another '", name, "' for ", listed(samples[is_doubtful]), ". This test goes by the ",
          "given labels. To accept the others, copy them from 'suggested_", name, "' in design.tsv.")
    }
  }
  sizes <- if (kind == "counts") as_quantity(design, "library_size")
  if (anyNA(sizes) || any(sizes < 1)) fail("In design.tsv, every sample that is used needs its library_size.")
  list(values = values[, at, drop = FALSE], sizes = sizes, sheet = sheet, samples = samples, done = done)
}

# ---- The model. ----

indicators <- function(labels) outer(labels, unique(labels), `==`) + 0
combinations <- function(columns, n) {
  keys <- do.call(paste, c(list(character(n)), unname(lapply(columns, function(each) match(each, each)))))
  match(keys, unique(keys))
}

# A covariate's columns of the model. The samples that lack it stay in the test, with a mean of their own.
covariate_columns <- function(column) {
  if (is.factor(column)) return(indicators(match(column, column)))
  centred <- column - mean(column, na.rm = TRUE)
  cbind(ifelse(is.na(column), 0, centred), is.na(column))
}

# The sum of squares of a column that the others leave. It is 0 if they are confounded with it.
information <- function(column, others) {
  left <- sum(qr.resid(qr(others), column)^2)
  if (left > 1e-9 * sum(column^2)) left else 0
}

# The pairs of groups that differ in one column of the condition, each with its reference first.
pairs_of <- function(cells) {
  if (nrow(cells) < 2) return(list())
  pairs <- combn(nrow(cells), 2, simplify = FALSE)
  is_plain <- function(pair) {
    differs <- cells[pair[1], ] != cells[pair[2], ]
    sum(differs) == 1 && (max(cells[, differs]) <= most_groups || cells[pair[1], differs] == 1)
  }
  chosen <- Filter(is_plain, pairs)
  if (length(chosen)) chosen else Filter(function(pair) nrow(cells) <= most_groups || pair[1] == 1, pairs)
}

# The groups, and the tests: of pairs of groups, of all groups at once, and of each quantity. A test has the `tested`
# columns, and the `others` of the condition.
plan_tests <- function(study) {
  n <- length(study$samples)
  factors <- lapply(Filter(is.factor, study$sheet[condition]), droplevels)
  for (name in intersect(names(reference), names(factors))) {
    first <- match(reference[[name]], levels(factors[[name]]))
    if (is.na(first)) say("Note: no sample that is used has the reference '", reference[[name]], "' of '", name, "'.")
    else factors[[name]] <- relevel(factors[[name]], first)
  }
  codes <- do.call(cbind, c(list(rep(1, n)), unname(lapply(factors, as.integer))))
  cells <- unique(codes[do.call(order, as.data.frame(codes)), , drop = FALSE])
  group <- match(apply(codes, 1, toString), apply(cells, 1, toString))
  labels <- do.call(paste, c(unname(factors), sep = ":"))[match(seq_len(nrow(cells)), group)]
  members <- outer(group, seq_len(nrow(cells)), `==`) + 0
  slopes <- lapply(Filter(is.numeric, study$sheet[condition]), function(each) each - mean(each))
  beside <- function(...) do.call(cbind, c(list(rep(1, n)), ...))
  tests <- lapply(pairs_of(cells), function(pair) {
    list(name = paste(labels[pair[2]], "vs", labels[pair[1]]), pair = pair, tested = members[, pair[2]],
         others = beside(list(members[, -pair]), unname(slopes)))
  })
  trends <- lapply(seq_along(slopes), function(at) {
    list(name = names(slopes)[at], tested = slopes[[at]], others = beside(list(members), unname(slopes[-at])))
  })
  overall <- list(name = "any difference", tested = members[, -1], others = beside(unname(slopes)))
  list(tests = c(tests, if (nrow(cells) > 2) list(overall), trends), group = group, labels = labels)
}

# Subjects are not modelled by duplicateCorrelation, whose one correlation is too low for genes that depend on the donor.
# Choose how a test treats the subjects. Returns each sample's unit, whose samples are averaged, and which is NA for
# samples that stay out; and the subjects' columns of the model if the test is paired.
choose_units <- function(test, study, group) {
  n <- length(group)
  who <- study$sheet[intersect(subject, names(study$sheet))]
  if (!length(who)) return(list(unit = seq_len(n)))
  who <- ifelse(is.na(who[[1]]), -seq_len(n), match(who[[1]], who[[1]]))
  unit <- combinations(c(list(who), study$sheet[condition]), n)
  one <- !duplicated(unit)
  within <- information(test$tested[one], cbind(test$others, indicators(who))[one, , drop = FALSE])
  # With less, a test within subjects would rest on a few pairs, and waste the other samples.
  if (within > 0 && within >= 0.66 * information(test$tested[one], test$others[one, , drop = FALSE])) {
    return(list(unit = unit, subjects = indicators(who)))
  }
  if (is.null(test$pair)) return(list(unit = match(who, unique(who))))
  unit <- combinations(list(who, group), n)
  if (anyDuplicated(who[!duplicated(unit)])) unit[!group %in% test$pair] <- NA
  list(unit = unit)
}

unit_sums <- function(rows, unit) unname(rowsum(as.matrix(rows)[!is.na(unit), , drop = FALSE], unit[!is.na(unit)]))

# Each comparison is fitted as a coefficient, since contrasts.fit is only approximate with weights or gaps.
# The design matrix of the units, or the reason why there is none. The tested columns come last. So where the gaps of
# a variable leave them no estimate, it is they that are dropped, and the result is NA and not another comparison.
build_model <- function(test, units, study) {
  weights <- if (is.null(study$sizes)) rep(1, length(units$unit)) else study$sizes
  averaged <- function(columns) unit_sums(columns * weights, units$unit) / drop(unit_sums(weights, units$unit))
  tested <- averaged(test$tested)
  base <- averaged(cbind(test$others, units$subjects))
  adjusted <- study$sheet[setdiff(intersect(covariates, names(study$sheet)), c(condition, subject))]
  parts <- lapply(adjusted, function(column) averaged(covariate_columns(column)))
  others <- do.call(cbind, c(list(base), unname(parts)))
  if (information(tested, base) == 0) return("it does not vary, or only with the rest of the condition")
  kept <- information(tested, others) / information(tested, base)
  decomposed <- qr(others)
  X <- cbind(others[, sort(decomposed$pivot[seq_len(decomposed$rank)]), drop = FALSE], tested)
  culprits <- names(Filter(function(part) information(tested, cbind(base, part)) == 0, parts))
  if (qr(cbind(base, tested))$rank >= nrow(X)) return("there are no replicates, from which to tell the noise")
  if (length(culprits)) {
    return(paste0("it is wholly confounded with ", listed(culprits), ", so no test can tell the two apart. If you ",
                  "delete that column from design.tsv, the hits may be its effects"))
  }
  if (kept == 0 || ncol(X) >= nrow(X)) {
    return(paste0("too few samples are left after ", listed(names(parts)), ". Delete one of these from design.tsv"))
  }
  list(X = unname(X), kept = kept)
}

# ---- The test. ----

# Sum the counts of each unit, or average its logs, and give counts their weights.
unit_values <- function(study, unit, X) {
  if (is.null(study$sizes) && identical(unit, seq_along(unit))) return(list(E = unname(study$values)))
  sums <- t(unit_sums(t(replace(study$values, is.na(study$values), 0)), unit))
  if (!is.null(study$sizes)) return(voom(sums, X, lib.size = drop(unit_sums(study$sizes, unit))))
  n_observed <- t(unit_sums(t(1 - is.na(study$values)), unit))
  list(E = ifelse(n_observed > 0, sums / n_observed, NA))
}

# limma's table for the last columns of the model, in the order of the variables. Those without a test have NA.
fit_model <- function(y, X, n_tested = 1) {
  tested <- ncol(X) - n_tested + seq_len(n_tested)
  rows <- which(rowSums(!is.na(y$E)) > 0)
  # The warnings are on partial NA coefficients and on variances of zero, which the table shows.
  fit <- suppressWarnings(lmFit(y$E[rows, , drop = FALSE], X, weights = y$weights))
  if (!any(fit$df.residual > 0 & fit$sigma > 0)) fail("Nothing can be tested: no variable has replicates that vary.")
  fit <- suppressWarnings(eBayes(fit, trend = is.null(y$weights)))
  table <- topTable(fit, tested, number = Inf, sort.by = "none")
  table[match(seq_len(nrow(y$E)), rows), intersect(names(table), RESULTS)]
}
RESULTS <- c("logFC", "AveExpr", "t", "F", "P.Value", "adj.P.Val", "adj.P.Val.global", "B")

# Leave out genes with few counts, and bring the values to log2 unless they are counts that suit voom.
testable <- function(study, group) {
  study$rows <- seq_len(nrow(study$values))
  if (kind == "logs") study$values <- study$values * to_log2
  if (kind != "counts") return(study)
  n_least <- max(2, min(10, table(group), length(group) %/% 2))
  scaled <- sweep(study$values, 2, median(study$sizes) / study$sizes, `*`)
  study$rows <- which(rowSums(scaled >= least_count, na.rm = TRUE) >= n_least)
  rule <- paste0("a count of at least ", least_count, ", at the median library size, in at least ", n_least, " samples")
  if (length(study$rows) < 2) fail("Nothing can be tested: no two genes have ", rule, ". Lower `least_count`.")
  tested <- paste0("Tested the ", length(study$rows), " of ", nrow(scaled), " genes with ", rule, ".")
  study$done <- c(study$done, tested)
  study$values <- study$values[study$rows, , drop = FALSE]
  # voom takes no gaps. On random labels in shallow tables of microbes and of summed cells, it gave a hit in up to 17%
  # of the draws, and limma-trend in up to 7%. Of their counts, 13% or more were small.
  is_shallow <- median(study$sizes) < 1e6 && mean(study$values < 10, na.rm = TRUE) > 0.1
  if (is_shallow || anyNA(study$values)) {
    study$values <- log2((scaled[study$rows, , drop = FALSE] + 1) * 1e6 / median(study$sizes))
    study$sizes <- NULL
    cause <- if (is_shallow) "many counts are small" else "some counts are missing"
    study$done <- c(study$done, paste0("Took log2 counts per million, with a prior count of 1, as ", cause, "."))
  }
  study
}

# In words, how the subjects entered a test.
about_subjects <- function(units, study) {
  merged <- paste0(", after ", if (is.null(study$sizes)) "averaging" else "summing", " each one's repeats")
  paste0(if (is.null(units$subjects)) "between" else "within", " the subjects in '", subject, "'",
         if (anyDuplicated(na.omit(units$unit))) merged)
}

# Run every test that the design allows. Returns their tables, and sentences for the methods.
run_tests <- function(study, plan) {
  tables <- list()
  refused <- ways <- character()
  last <- NULL # the units of the last test, whose values and weights serve any other test of those
  for (test in plan$tests) {
    is_overall <- NCOL(test$tested) > 1
    if (is_overall && (length(refused) || length(unique(ways)) > 1 || anyNA(last$unit))) next # no one model serves
    units <- if (is_overall) last else choose_units(test, study, plan$group)
    model <- build_model(test, units, study)
    if (is.character(model)) {
      refused <- c(refused, paste0("Cannot test '", test$name, "': ", model, "."))
      next
    }
    if (!identical(units, last)) y <- unit_values(study, units$unit, model$X)
    last <- units
    table <- fit_model(y, model$X, NCOL(test$tested))
    observed <- function(groups) {
      rowSums(!is.na(y$E[, unit_sums(as.numeric(plan$group %in% groups), units$unit) > 0, drop = FALSE]))
    }
    table$n <- observed(if (is.null(test$pair)) plan$group else test$pair[2])
    if (!is.null(test$pair)) table$n_reference <- observed(test$pair[1])
    tables <- c(tables, list(list(name = test$name, table = table, is_overall = is_overall)))
    if (any(subject %in% names(study$sheet))) ways[length(tables)] <- about_subjects(units, study)
    if (model$kept < 0.5 && !is_overall) {
      say("Note: '", test$name, "' is partly confounded with the covariates, which leave ",
          max(1, round(100 * model$kept)), "% of its information.")
    }
  }
  if (!length(tables)) {
    causes <- if (length(refused)) refused else paste0("The samples that are used are all '", plan$labels, "'.")
    fail("Nothing can be tested.\n", paste(head(causes, 4), collapse = "\n"))
  }
  if (length(refused)) say(refused)
  names <- vapply(tables, `[[`, "", "name")
  done <- lapply(unique(ways), function(way) paste0("Tested ", listed(names[ways == way]), " ", way, "."))
  list(tables = with_global_rate(tables), done = unlist(done))
}

# Adjust over all comparisons too, for those who take a hit in any of them.
with_global_rate <- function(tables) {
  at <- which(!vapply(tables, `[[`, NA, "is_overall"))
  if (length(at) < 2) return(tables)
  q <- matrix(p.adjust(unlist(lapply(tables[at], function(each) each$table$P.Value)), "BH"), ncol = length(at))
  for (column in seq_along(at)) tables[[at[column]]]$table$adj.P.Val.global <- q[, column]
  tables
}

# ---- Writing. ----

write_lines <- function(lines, path) {
  file <- file(path, "wb")
  on.exit(close(file))
  writeLines(lines, file, useBytes = TRUE)
}

# One block of rows for each test, from the smallest p-value up.
write_results <- function(tables, variables, rows) {
  as_field <- function(column) {
    if (is.numeric(column)) return(sprintf("%.7g", replace(as.double(column), is.nan(column), NA)))
    ifelse(grepl("[\t\n\"]", column), paste0("\"", gsub("\"", "\"\"", column, fixed = TRUE), "\""), column)
  }
  columns <- intersect(c(RESULTS, "n", "n_reference"), unlist(lapply(tables, function(each) names(each$table))))
  blocks <- lapply(tables, function(each) {
    table <- each$table[match(seq_len(nrow(variables)), rows), ]
    table[setdiff(columns, names(table))] <- NA_real_
    name <- sub("^(?=[' ]*[-=+@\t])", "'", each$name, perl = TRUE) # or a spreadsheet would run it
    fields <- lapply(c(variables, list(name), table[columns]), as_field)
    do.call(paste, c(unname(fields), sep = "\t"))[order(table$P.Value)]
  })
  write_lines(c(paste(c(names(variables), "comparison", columns), collapse = "\t"), unlist(blocks)), "differential.tsv")
}

# The variables' identifiers, with their names and other annotation if the export has any.
read_variables <- function(identifiers) {
  if (!file.exists("variables.tsv")) return(data.frame(variable = identifiers))
  table <- read_text("variables.tsv", sep = "\t", colClasses = "character")
  if (!identical(table[[1]], identifiers)) table <- table[match(identifiers, table[[1]]), ]
  replace(table, 1, list(identifiers))
}

write_methods <- function(study, done) {
  adjusted <- setdiff(names(study$sheet), c(condition, subject))
  paragraph <- paste0(
    "Differential test: we tested ", listed(condition), " in ", length(study$samples), " samples with limma ",
    packageVersion("limma"), " (Ritchie et al. 2015) in R ", getRversion(), ", by ",
    if (is.null(study$sizes)) "limma-trend" else "voom", " (Law et al. 2014) and moderated statistics",
    if (length(adjusted)) paste0(", and adjusted for ", listed(adjusted, Inf)), ". ",
    paste(sub("^(.)", "We \\L\\1", done, perl = TRUE), collapse = " "), if (length(done)) " ",
    "We controlled the false discovery rate within each comparison (Benjamini and Hochberg 1995)."
  )
  lines <- if (file.exists("methods.txt")) readLines("methods.txt", encoding = "UTF-8", warn = FALSE)
  at <- c(grep("^Differential test: ", lines, useBytes = TRUE), length(lines) + 1)[1]
  write_lines(replace(lines, at, gsub("\n", " ", paragraph)), "methods.txt")
}

# Say what a reader of the results should know of the design.
report_design <- function(study, plan) {
  sizes <- tabulate(plan$group)
  if (length(sizes) > 1) say("Groups: ", paste0("'", plan$labels, "' (", sizes, ")", collapse = ", "), ".")
  if (length(sizes) > 1 && any(sizes == 1)) {
    say("Note: only one sample has ", listed(plan$labels[sizes == 1]), ". Its noise is taken to be that of the others.")
  }
  adjusted <- setdiff(names(study$sheet), c(condition, subject))
  if (length(adjusted)) say("Adjusting for ", listed(adjusted, Inf), ".")
  for (name in names(Filter(anyNA, study$sheet))) {
    say("Note: '", name, "' is missing for ", listed(study$samples[is.na(study$sheet[[name]])]), ". ",
        if (name %in% subject) "Each counts as a subject of its own." else
          "They get a mean of their own, so a single one adds nothing to the test. Fill it in if you can.")
  }
}

main <- function() {
  folder <- dirname(gsub("~+~", " ", sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)), fixed = TRUE))
  if (length(folder) && file.exists(file.path(folder[1], "values.tsv"))) setwd(folder[1])
  if (!all(file.exists("values.tsv", "design.tsv"))) fail("Run this in the folder with values.tsv and design.tsv.")
  if (!requireNamespace("limma", quietly = TRUE)) {
    fail("This needs limma. In R, run install.packages('BiocManager'); BiocManager::install('limma').")
  }
  library(limma)
  unlink("differential.tsv") # it is of an earlier design, and must not pass for this one's
  study <- read_study()
  variables <- read_variables(rownames(study$values))
  plan <- plan_tests(study)
  report_design(study, plan)
  study <- testable(study, plan$group)
  if (length(study$done)) say(study$done)
  results <- run_tests(study, plan)
  if (length(results$done)) say(results$done)
  write_results(results$tables, variables, study$rows)
  write_methods(study, c(study$done, results$done))
  for (each in results$tables) {
    q <- each$table$adj.P.Val
    say(each$name, ": ", sum(q < 0.05, na.rm = TRUE), " of ", sum(!is.na(q)), " at a false discovery rate of 5%",
        if (anyNA(q)) paste0("; ", sum(is.na(q)), " more have too many gaps"), ".")
    sizes <- cbind(each$table$n, each$table$n_reference)
    if (ncol(sizes) == 2 && any(is_absent <- rowSums(sizes == 0) == 1 & rowSums(sizes) > 1)) {
      say("  Of those, ", sum(is_absent), " are seen repeatedly in one group and never in the other: see `n`.")
    }
  }
  say("Wrote differential.tsv.")
}

main()
