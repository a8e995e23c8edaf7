# PopED's default search on problem a2 or b of population_studies.py. The last line is the log determinant reached.
suppressMessages(library(PopED))
set.seed(1)
doses <- commandArgs(TRUE)[1] == "b"

curve <- function(model_switch, xt, p, poped.db) {
  k <- p[["cl"]] / p[["v"]]
  left <- function(r) exp(-r * xt)
  if (doses) left <- function(r) exp(-r * (xt %% 24)) * (1 - exp(-(floor(xt / 24) + 1) * r * 24)) / (1 - exp(-r * 24))
  amount <- p[["dose"]] * (if (doses) 0.9 else 1)
  list(y = amount * p[["ka"]] / (p[["v"]] * (p[["ka"]] - k)) * (left(k) - left(p[["ka"]])), poped.db = poped.db)
}
subject <- function(x, a, bpop, b, bocc) {
  c(cl = bpop[1] * exp(b[1]), v = bpop[2] * exp(b[2]), ka = bpop[3] * exp(b[3]), dose = a[1])
}
problem <- if (doses) {
  list(
    bpop = c(3.75, 72.8, 0.25), d = c(0.0625, 0.09, 0.09), sigma = c(0.04, 5e-6), notfixed_sigma = c(1, 0),
    m = 2, groupsize = 20, xt = c(1, 2, 8, 240, 245), minxt = c(0, 0, 0, 240, 240), maxxt = c(10, 10, 10, 248, 248),
    bUseGrouped_xt = 1, a = list(20, 40), mina = 0, maxa = 200
  )
} else {
  list(
    bpop = c(0.15, 8, 1), d = c(0.07, 0.02, 0.6), sigma = c(0.01, 0.25),
    groupsize = 32, xt = c(0.5, 1, 2, 6, 24, 36, 72, 120), minxt = 0, maxxt = 120, a = 70
  )
}
database <- do.call(create.poped.database, c(list(ff_fun = curve, fg_fun = subject, fError_fun = feps.add.prop), problem))
invisible(capture.output(found <- poped_optim(database, opt_xt = TRUE, opt_a = doses, parallel = FALSE)))
cat(found$ofv, "\n")
