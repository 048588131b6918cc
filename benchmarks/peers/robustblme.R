# Times an installed robustBLME, one chain a core, and writes its draws.
# Rscript robustblme.R DATA FORMULA GROUP BANDWIDTH SECONDS CORES OUT
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(robustBLME))
pdf(NULL)
RNGkind("L'Ecuyer-CMRG")
set.seed(1)
table <- read.csv(arguments[1], stringsAsFactors = TRUE)
table <- table[order(table[[arguments[3]]]), ]
model <- as.formula(arguments[2])
cores <- as.integer(arguments[6])

# tune.h is the only way to get its estimate and matrices. Its search for h is made trivial (at these
# values it accepts only its start), and h is then set to the one that we tuned.
tuned <- tune.h(model, data = table, n.samp = 128, n.sim.HJ = 300, acc.rate = 1 / 128, grid.h = c(50, 100),
                prior = list(beta.sd = 10, s2.scale = 7))
tuned$h.opt <- sqrt(as.numeric(arguments[4]))  # Its h is a standard deviation.

thin <- 250
run <- function(steps) {
  control <- list(trace.int = steps, thin.by = thin)
  seconds <- system.time(chains <- rblme(steps, tuned, control, n.cores = cores))[["elapsed"]]
  list(seconds = seconds, steps = steps, chains = if (cores > 1) chains else list(chains))
}
pilot <- run(10000)
main <- run(thin * ceiling(as.numeric(arguments[5]) * pilot$steps / pilot$seconds / thin))
writeBin(c(main$seconds, main$steps * cores, mean(sapply(main$chains, function(chain) chain$effi)),
           unlist(lapply(main$chains, function(chain) as.vector(chain$abc)))), arguments[7])
