# Times an installed robustBLME's sampler, one chain a core, and writes its draws.
# Rscript robustblme.R FOLDER BANDWIDTH SECONDS CORES
# It is handed the estimate and its matrices, because tune.h takes many minutes over them at 490 rows.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(robustBLME))
RNGkind("L'Ecuyer-CMRG")
set.seed(1)
given <- function(name) unname(as.matrix(read.table(file.path(arguments[1], name))))
cores <- as.integer(arguments[4])
y <- given("y")  # one column a group
size <- nrow(y)
start <- drop(given("start"))
within <- matrix(1, size, size)
tuned <- list(
  h.opt = sqrt(as.numeric(arguments[2])),  # Its h is a standard deviation.
  y = y, Xn = given("x"), m_i = size, n_ind = ncol(y),
  ZZt_b = kronecker(diag(ncol(y)), within), ZZt_b_ii = within, ZZt_eps = diag(length(y)), ZZt_eps_ii = diag(size),
  cHub = 1.345, cHub2 = 2.07, K2n = drop(given("k")) * diag(length(y)),
  param.hat = start, Psi.hat = 0 * start,
  lch_prop_scale_mat = t(chol(given("proposal"))), lchol_J_Psi_hat = chol(solve(given("variability"))),
  prior = list(beta.sd = 10, s2.scale = 7)
)

thin <- 250
run <- function(steps) {
  control <- list(trace.int = steps, thin.by = thin)
  seconds <- system.time(chains <- rblme(steps, tuned, control, n.cores = cores))[["elapsed"]]
  list(seconds = seconds, steps = steps, chains = if (cores > 1) chains else list(chains))
}
pilot <- run(10000)
main <- run(thin * ceiling(as.numeric(arguments[3]) * pilot$steps / pilot$seconds / thin))
writeBin(c(main$seconds, main$steps * cores, mean(sapply(main$chains, function(chain) chain$effi)),
           unlist(lapply(main$chains, function(chain) as.vector(chain$abc)))), file.path(arguments[1], "draws"))
