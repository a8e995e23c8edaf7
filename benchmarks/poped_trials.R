# One trial of trial_studies.py in PopED, by its default search. The last line is a log determinant, with spreads as sds.
suppressMessages(library(PopED))
set.seed(1)
name <- commandArgs(TRUE)[1]

daily <- function(model_switch, xt, p, poped.db) {
  k <- p[["cl"]] / p[["v"]]
  left <- function(r) exp(-r * (xt %% 24)) * (1 - exp(-(floor(xt / 24) + 1) * r * 24)) / (1 - exp(-r * 24))
  list(y = 0.9 * p[["dose"]] * p[["ka"]] / (p[["v"]] * (p[["ka"]] - k)) * (left(k) - left(p[["ka"]])), poped.db = poped.db)
}
oral <- function(model_switch, xt, p, poped.db) {
  k <- p[["cl"]] / p[["v"]]
  list(y = p[["dose"]] * p[["ka"]] / (p[["v"]] * (p[["ka"]] - k)) * (exp(-k * xt) - exp(-p[["ka"]] * xt)), poped.db = poped.db)
}
by_dose <- function(x, a, bpop, b, bocc) {
  c(cl = bpop[1] * exp(b[1]), v = bpop[2] * exp(b[2]), ka = bpop[3] * exp(b[3]), dose = a[1])
}
bolus <- function(model_switch, xt, p, poped.db) {
  list(y = p[["dose"]] / p[["v"]] * exp(-p[["cl"]] / p[["v"]] * xt), poped.db = poped.db)
}
by_weight <- function(x, a, bpop, b, bocc) {
  size <- a[1] / 70
  c(cl = bpop[1] * size^bpop[3] * exp(b[1]), v = bpop[2] * size^bpop[4] * exp(b[2]), dose = 1000 * size)
}
database <- function(...) create.poped.database(..., fError_fun = feps.add.prop, notfixed_sigma = c(1, 0))

if (startsWith(name, "held doses")) {
  variances <- c(0.0625, 0.09, 0.09, 0.04)
  levels <- if (name != "held doses") list(discrete_xt = list(0:248))
  problem <- do.call(database, c(levels, list(
    ff_fun = daily, fg_fun = by_dose, bpop = c(3.75, 72.8, 0.25), d = variances[1:3], sigma = c(0.04, 5e-6), m = 2, groupsize = 20,
    xt = c(1, 2, 8, 240, 245), minxt = c(0, 0, 0, 240, 240), maxxt = c(10, 10, 10, 248, 248), bUseGrouped_xt = 1, a = list(20, 40)
  )))
} else if (name == "weights of children") {
  # PopED has no covariates' distributions, so each child is an arm, at a quantile of the weights.
  variances <- c(0.05, 0.05, 0.015)
  problem <- database(
    ff_fun = bolus, fg_fun = by_weight, bpop = c(3.8, 20, 0.75, 1), d = variances[1:2], sigma = c(0.015, 0.0015), m = 40,
    groupsize = 1, xt = c(1, 4, 12), discrete_xt = list(c(0.25, 0.5, 1), c(0.5, 1:3, seq(4, 24, 2)), c(2:3, seq(4, 24, 2))),
    bUseGrouped_xt = 1, a = as.list(qlnorm((1:40 - 0.5) / 40, log(20), 0.4))
  )
} else {
  variances <- c(0.0640423, 0.0118257, 0.803996, 0.0105953)
  grid <- c(0.5, 1, 2, 6, 24, 36, 72, 120)
  cohort <- function(...) {
    database(
      ff_fun = oral, fg_fun = by_dose, bpop = c(0.148828, 8.53898, 0.913463), d = variances[1:3], sigma = c(variances[4], 1e-12),
      groupsize = 32, a = 70, ...
    )
  }
  problem <- cohort(xt = c(1, 6, 72), discrete_xt = list(grid), prior_fim = evaluate.fim(cohort(xt = grid)))
}
invisible(capture.output(found <- poped_optim(problem, opt_xt = TRUE, parallel = FALSE)))
cat(found$ofv + sum(log(4 * variances)), "\n")
