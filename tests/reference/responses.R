# Classical fits of the synthetic tests/cases/responses.csv. From the root: Rscript tests/reference/responses.R
suppressMessages({library(survival); library(ordinal); library(glmmTMB)})
d <- read.csv("tests/cases/responses.csv")
rows <- function(response, table) data.frame(response, estimate = table[, 1], se = table[, 2])
by_tmb <- function(left, response, family, zero = ~0) {
  fit <- glmmTMB(reformulate(right, left), d, family, ziformula = zero)
  rows(response, rbind(coef(summary(fit))$cond, coef(summary(fit))$zi))
}
found <- NULL
for (end in c("", "_g")) {
  right <- c("x", "z", if (nzchar(end)) "(1 | g)")
  named <- function(kind) paste0(kind, end)
  fit <- (if (nzchar(end)) clmm else clm)(reformulate(right, sprintf("factor(%s)", named("ordinal"))), data = d)
  trials <- sprintf("cbind(%s, 20 - %s)", named("beta_binomial"), named("beta_binomial"))
  found <- rbind(
    found,
    rows(named("ordinal"), coef(summary(fit))[c(4, 5, 1, 2, 3), ]),
    by_tmb(named("zero_inflated"), named("zero_inflated"), poisson, ~z),
    by_tmb(named("hurdle"), named("hurdle"), ziGamma("log"), ~z),
    by_tmb(named("gamma"), named("gamma"), Gamma("log")),
    by_tmb(named("beta"), named("beta"), beta_family()),
    by_tmb(str2lang(trials), named("beta_binomial"), betabinomial())
  )
}
limit <- function(cells) as.numeric(sub("<", "", cells))
fit <- survreg(Surv(limit(censored), !startsWith(censored, "<"), type = "left") ~ x + z, d, dist = "gaussian")
found <- rbind(found, rows("censored", summary(fit)$table[1:3, ]))

# survreg has no random effects that are integrated out, so that likelihood is taken on a fine grid.
nodes <- seq(-6, 6, 0.05)
deviance <- function(p) {
  z <- (limit(d$censored_g) - outer(p[1] + p[2] * d$x + p[3] * d$z, exp(p[4]) * nodes, "+")) / exp(p[5])
  below <- startsWith(d$censored_g, "<")
  logs <- below * pnorm(z, log.p = TRUE) + (!below) * (dnorm(z, log = TRUE) - p[5])
  -sum(log(exp(rowsum(logs, d$g)) %*% dnorm(nodes)))
}
fit <- optim(c(0.5, 0.5, -0.5, -0.5, -0.5), deviance, method = "BFGS", hessian = TRUE)
found <- rbind(found, rows("censored_g", cbind(fit$par, sqrt(diag(solve(fit$hessian))))[1:3, ]))
write.csv(format(found, digits = 5, trim = TRUE), "tests/reference/responses.csv", row.names = FALSE, quote = FALSE)
