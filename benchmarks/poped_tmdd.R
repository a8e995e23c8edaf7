# PopED's log determinant for the design of local_design.py, whose CSV is the argument, and the seconds that it takes.
suppressMessages({library(PopED); library(deSolve)})
rows <- read.csv(commandArgs(TRUE)[1])
arms <- split(rows, rows$arm)
names <- c("cl", "v1", "q", "v2", "f", "ka", "r0", "kss", "kdeg", "kint")

unbound <- function(drug, target, kss) {
  excess <- drug - target - kss
  (excess + sqrt(excess^2 + 4 * kss * drug)) / 2
}
# Compiled, which is the quickest way to use PopED.
setwd(tempdir())
writeLines("
#include <math.h>
static double p[10];
void start(void (*fill)(int *, double *)) { int count = 10; fill(&count, p); }
void flows(int *count, double *time, double *x, double *rate, double *out, int *other) {
  double drug = x[1] / p[1], excess = drug - x[3] - p[7];
  double free = (excess + sqrt(excess * excess + 4 * p[7] * drug)) / 2, bound = x[3] * free / (p[7] + free);
  rate[0] = -p[5] * x[0];
  rate[2] = p[2] * (free - x[2] / p[3]);
  rate[1] = -p[4] * rate[0] - rate[2] - p[0] * free - p[9] * bound * p[1];
  rate[3] = p[8] * (p[6] - x[3]) + (p[8] - p[9]) * bound;
}", "tmdd.c")
system("R CMD SHLIB tmdd.c", ignore.stdout = TRUE)
dyn.load("tmdd.so")
curves <- function(model_switch, xt, p, poped.db) with(as.list(p), {
  times <- sort(unique(c(0, xt)))
  x <- lsoda(
    c(dose * sc, dose * (1 - sc), 0, r0), times, "flows", p[1:10],
    dllname = "tmdd", initfunc = "start", rtol = 1e-9, atol = 1e-11
  )[match(xt, times), -1]
  list(y = ifelse(model_switch == 1, x[, 4], unbound(x[, 2] / v1, x[, 4], kss)), poped.db = poped.db)
})
subject <- function(x, a, bpop, b, bocc) {
  random <- c(b[1], b[2], b[3], b[4], b[5], b[6], b[7], b[8], b[9], b[10])
  typical <- c(bpop[1], bpop[2], bpop[3], bpop[4], bpop[5], bpop[6], bpop[7], bpop[8], bpop[9], bpop[10])
  setNames(c(typical * exp(random), a[1], a[2]), c(names, "dose", "sc"))
}
noisy <- function(model_switch, xt, p, epsi, poped.db) {
  y <- log(curves(model_switch, xt, p, poped.db)$y)
  list(y = y + ifelse(model_switch == 1, epsi[, 1], epsi[, 2]), poped.db = poped.db)
}
spreads <- c(0.3, 0.3, 0.2, 0.2, 0.2, 0.4, 0.3, 0.3, 0.2, 0.2)
sds <- c(0.2, 0.15)
database <- create.poped.database(
  ff_fun = curves, fg_fun = subject, fError_fun = noisy,
  bpop = c(0.3, 3, 0.2, 3, 0.7, 0.5, 0.1, 0.015, 10, 0.05), d = spreads^2, sigma = sds^2,
  m = length(arms), groupsize = sapply(arms, function(arm) arm$subjects[1]),
  xt = unname(lapply(arms, function(arm) rep(arm$time, 2))),
  model_switch = unname(lapply(arms, function(arm) rep(1:2, each = nrow(arm)))),
  a = unname(lapply(arms, function(arm) c(arm$dose[1], arm$route[1] == "sc")))
)
seconds <- system.time(information <- evaluate.fim(database))[["elapsed"]]
# Its parameters are variances, and ours are sds.
cat(determinant(information)$modulus + 2 * sum(log(2 * c(spreads, sds))), seconds, "\n")
