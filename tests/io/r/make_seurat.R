# Writes the invented Seurat objects in this folder. Run it here, with Rscript and SeuratObject 5, after make.R.
suppressMessages(library(SeuratObject))
counts <- methods::as(readRDS("matrix.rds"), "CsparseMatrix")
sheet <- readRDS("sheet.rds")
saveRDS(CreateSeuratObject(CreateAssayObject(counts), meta.data = sheet), "seurat_4.rds")
cells <- CreateSeuratObject(counts, meta.data = sheet)
saveRDS(cells, "seurat_5.rds")
cells[["RNA"]] <- split(cells[["RNA"]], f = cells$group)
saveRDS(cells, "seurat_split.rds")
