# Records what R and lme4 make of each formula in facts.tsv, on the synthetic table.csv.
# To add a formula, append it as a line and run `Rscript record.R` in this folder.
#
# A matrix is "width;rank;span;columns". With the probe sin(1..n), span is the length of the probe's
# projection on the matrix, and columns the sum of the absolute products of the probe with each column.
# Neither depends on the order of the columns. A random term has the number of its groups in front.
suppressMessages(library(lme4))
table <- read.csv("table.csv", stringsAsFactors = TRUE)
probe <- sin(seq_len(nrow(table)))

describe <- function(right) {
  matrix <- model.matrix(terms(as.formula(call("~", quote(y), right)), data = table), table)
  if (!ncol(matrix)) return("0;0;0;0")
  factored <- qr(matrix)
  sprintf("%d;%d;%.7g;%.7g", ncol(matrix), factored$rank,
          sqrt(sum(qr.fitted(factored, probe)^2)), sum(abs(probe %*% matrix)))
}

record <- function(text) {
  formula <- as.formula(text)
  random <- vapply(findbars(formula), function(bar) {
    paste0(nlevels(interaction(table[all.vars(bar[[3]])], drop = TRUE)), ";", describe(bar[[2]]))
  }, "")
  paste(c(text, describe(nobars(formula)[[3]]), random), collapse = "\t")
}

writeLines(vapply(sub("\t.*", "", readLines("facts.tsv")), record, ""), "facts.tsv")
