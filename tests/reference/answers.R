# Writes answers.json: run `Rscript answers.R` in this folder.
suppressMessages({library(nlme); library(lme4); library(emmeans); library(splines); library(jsonlite)})
read <- function(name) {
  path <- Filter(file.exists, paste0(c("../cases/", "../../robabc_jax/tables/bundled/"), name, ".csv"))
  read.csv(path, stringsAsFactors = TRUE)
}
tight <- lmeControl(msTol = 1e-14, tolerance = 1e-12, msMaxIter = 2000, niterEM = 200, returnObject = TRUE, opt = "optim", optimMethod = "BFGS")
exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
rats <- read("RatPupWeight"); sleep <- read("sleepstudy"); cells <- read("empty_cell")

# REML estimates in the package's order: coefficients, covariances, slopes of the log variance, variances.
by_level <- function(fit, levels) {
  ratios <- coef(fit$modelStruct$varStruct, unconstrained = FALSE, allCoef = TRUE)
  unname((fit$sigma * ratios[levels])^2)
}
covariances <- function(G) c(diag(G), G[lower.tri(G)])
estimates <- list()
add <- function(data, formula, options, values)
  estimates[[length(estimates) + 1]] <<- list(data = data, formula = formula, options = options, values = unname(values))
fit <- lme(weight ~ Treatment + sex + Lsize, rats, ~ 1 | Litter, weights = varIdent(form = ~ 1 | Treatment), control = tight)
add("RatPupWeight", "weight ~ Treatment + sex + Lsize + (1 | Litter)", list(sigma = "~ Treatment"),
    c(fixef(fit), getVarCov(fit), by_level(fit, levels(rats$Treatment))))
fit <- gls(weight ~ Treatment + Lsize, rats, weights = varIdent(form = ~ 1 | Treatment * sex))
add("RatPupWeight", "weight ~ Treatment + Lsize", list(sigma = "~ Treatment * sex"),
    c(coef(fit), by_level(fit, paste0(rep(levels(rats$Treatment), each = 2), "*", levels(rats$sex)))))
fit <- lme(Reaction ~ Days, sleep, ~ Days | Subject, weights = varExp(form = ~ I(Days - 4.5)), control = tight)
add("sleepstudy", "Reaction ~ Days + (Days | Subject)", list(sigma = "~ Days"),
    c(fixef(fit), covariances(getVarCov(fit)), 2 * coef(fit$modelStruct$varStruct), fit$sigma^2))
fit <- lmer(y ~ x + (1 | lab), read("weighted_means"), weights = n, control = exact)
add("weighted_means", "y ~ x + (1 | lab)", list(inverse_variance = "n"), c(fixef(fit), as.data.frame(VarCorr(fit))$vcov))
fit <- lmer(Reaction ~ Days + (1 | Subject) + (1 | Days), sleep, weights = 1 / (Days + 2), control = exact)
add("sleepstudy", "Reaction ~ Days + (1 | Subject) + (1 | Days)", list(inverse_variance = "1 / (Days + 2)"),
    c(fixef(fit), as.data.frame(VarCorr(fit))$vcov))

# Each question holds the arguments of Posterior.means or slopes.
answers <- list()
ask <- function(data, formula, ...) {
  frame <- read(data); formula <- as.formula(formula)
  fit <- suppressMessages(if (is.null(findbars(formula))) do.call("lm", list(formula, frame)) else lmer(formula, frame, control = exact))
  questions <- lapply(list(...), function(q) {
    common <- list(fit, at = if (is.null(q$at)) list() else q$at, lmer.df = "asymptotic", data = frame)
    grid <- suppressMessages(if (is.null(q$covariate)) do.call(emmeans, c(common, list(specs = q$factors, by = q$by)))
      else do.call(emtrends, c(common, list(specs = q$by, var = q$covariate, delta.var = 1e-6))))
    type <- if (is.null(q$scale)) "link" else "response"
    column <- function(object, offset) { table <- summary(object, type = type); table[[which(names(table) == "SE") + offset]] }
    list(arguments = q, values = column(grid, -1), se = column(grid, 0), pairs = column(pairs(grid), -1))
  })
  tests <- suppressMessages(joint_tests(ref_grid(fit, lmer.df = "asymptotic", data = frame, cov.reduce = function(x) mean(x) + c(-1, 1))))
  answers[[length(answers) + 1]] <<- list(data = data, formula = deparse1(formula), questions = questions,
    tests = list(terms = tests[["model term"]], df = tests$df1, F = tests$F.ratio))
}
ask("factorial", "y ~ drug * time + x + (1 | id)", list(factors = "drug"), list(factors = "drug", by = "time"))
ask("RatPupWeight", "weight ~ Treatment * sex + Treatment * Lsize + (1 | Litter)",
    list(factors = "Treatment"), list(factors = "sex", by = "Treatment", at = list(Lsize = 10)),
    list(covariate = "Lsize", by = "Treatment"))
ask("RatPupWeight", "log(weight) ~ sex * poly(Lsize, 2) + Treatment * log(Lsize)",
    list(factors = "Treatment", scale = "response"), list(factors = "Lsize", by = "sex", at = list(Lsize = c(8, 12, 16))),
    list(covariate = "Lsize", by = "sex"))
ask("RatPupWeight", "weight ~ sex * bs(Lsize, df = 4) + Treatment", list(factors = "sex"), list(covariate = "Lsize", by = "sex"))
ask("sleepstudy", "Reaction ~ ns(Days, 3) + (1 | Subject)", list(factors = "Days", at = list(Days = c(-2, 3.5, 12))))
ask("sleepstudy", "Reaction ~ factor(Days) + (1 | Subject)", list(factors = "Days"))
ask("empty_cell", "y ~ drug * time + (1 | id)", list(factors = "time"), list(factors = "drug", by = "time"))
ask("RatPupWeight", "weight ~ Treatment / factor(Litter) + Treatment * sex",
    list(factors = "Treatment"), list(factors = "sex"), list(factors = "Litter", by = "Treatment"),
    list(factors = "Treatment", at = list(Litter = c(1, 2, 3, 11, 21, 22))))
ask("nested", "y ~ a * c + b / d + a * x", list(factors = "a"), list(factors = "c", by = "a"), list(covariate = "x", by = "a"))

x <- c(1, 2, 4, 7, 8, 11, 15, 16, 22); new <- c(-3, 5.5, 30)
bases <- lapply(c("ns(x, 1)", "ns(x, df = 4)", "ns(x, knots = c(5, 9), Boundary.knots = c(2, 16))", "bs(x, df = 5)", "poly(x, 3)"),
  function(text) { basis <- eval(parse(text = text)); list(call = text, rows = rbind(basis, suppressWarnings(predict(basis, new)))) })
writeLines(toJSON(list(estimates = estimates, answers = answers, bases = list(x = x, new = new, calls = bases)),
  digits = I(9), auto_unbox = TRUE, na = "null"), "answers.json")
