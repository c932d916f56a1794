# Writes the invented files in this folder that need base R alone. Run it here, with Rscript, after make.R.
counts <- readRDS("matrix.rds")
sheet <- readRDS("sheet.rds")

# Every kind of object that holds no data, beside a matrix.
loop <- new.env()
loop$self <- loop
deep <- list()
for (i in 1:2000) deep <- list(deep)
compiled <- compiler::cmpfun(function(x, ...) { f <- function(y = 2) y + 1; for (i in x) f(i); switch(x, a = , b = 1) })
dots <- (function(...) environment())(1, stop("This must never run."))
odd <- list(as.raw(c(0, 255)), 1i, sum, `if`, Reduce, compiled, y ~ a + b, expression(a), loop, deep, dots, baseenv(),
            asNamespace("stats"), as.environment("package:stats"), new("externalptr"), seq_len(2e9), "a b?\n", "")
suppressWarnings({
  saveRDS(list(odd = odd, counts = counts), "odd.rds", compress = "xz")
  saveRDS(list(odd = odd[-16], counts = counts), "odd_text.rds", compress = "xz", ascii = TRUE, version = 2)
  native <- gzfile("odd_native.rds", "wb")
  invisible(serialize(list(odd = odd, counts = counts), native, xdr = FALSE))
  close(native)
})
many <- list2env(c(list(counts = counts), setNames(as.list(1:1200), paste0("v", 1:1200))))
save(list = ls(many), envir = many, file = "many.RData")

# Vectors that R stores in a compact form, each beside the same in full.
compact <- list(down = 5:-5, reals = as.numeric(3:1), sorted = sort(c(3, 1, 2)), whole = as.character(c(100000L, NA, -7L)),
                text = as.character(c(1e5, 1e-4, 0.1 + 0.2, 123456.7, 1e15, 1 / 3, 150000, 1234567890123456, -Inf, NA)))
saveRDS(compact, "compact.rds")
saveRDS(compact, "compact_in_full.rds", version = 2)

# The slots of a SummarizedExperiment whose assays are data frames, and DGELists whose samples are out of step.
simple <- setClass("SimpleList", representation(listData = "list"))
assays <- setClass("SimpleAssays", representation(data = "ANY"))
frame <- setClass("DFrame", representation(rownames = "character", nrows = "integer", listData = "list"))
study <- setClass("SummarizedExperiment", representation(colData = "ANY", assays = "ANY", NAMES = "character"))
frames <- list(tpm = data.frame(counts / 2), counts = data.frame(counts))
saveRDS(study(colData = frame(rownames = rownames(sheet), nrows = 6L, listData = as.list(sheet)),
              assays = assays(data = simple(listData = frames)), NAMES = rownames(counts)), "frames.rds")
dge <- function(counts, samples) structure(list(counts = counts, samples = samples), class = "DGEList")
saveRDS(dge(counts, sheet[6:1, ]), "dge_reordered.rds")
saveRDS(dge(counts, `rownames<-`(sheet, c("s2", "s1", letters[1:4]))), "dge_conflicting.rds")
