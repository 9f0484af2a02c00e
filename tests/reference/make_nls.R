# Writes nls.json: the least-squares minima of some curves, and the starts from which nls finds them.
#   Rscript tests/reference/make_nls.R
library(jsonlite)
set.seed(1)

treated <- subset(Puromycin, state == "treated")
untreated <- subset(Puromycin, state == "untreated")
run <- subset(DNase, Run == 1)
dose <- rep(c(0, 5, 10, 25, 50, 100, 200), 6)
week <- rep(1:12, 2)
noisy <- function(mean, sd) round(mean + rnorm(length(mean), sd = sd), 3)

curves <- list(
  saturating = y ~ a * x / (b + x),
  asymptotic = y ~ a * (1 - exp(-b * x)),
  logistic = y ~ a / (1 + exp((b - x) / c)),
  four_parameter = y ~ a + (b - a) / (1 + exp((c - x) / d)),
  emax = y ~ a + b * x / (c + x),
  hill = y ~ a + b * x^d / (c^d + x^d)
)
problem <- function(form, x, y, near, ...) {
  list(curve = form, x = x, y = y, near = near, starts = expand.grid(...))
}
problems <- list(
  puromycin = problem("saturating", treated$conc, treated$rate, c(200, 0.05),
    a = c(1, 50, 200, 500, 2000), b = c(0.001, 0.01, 0.1, 0.2, 0.3, 1, 3, 10)),
  untreated = problem("saturating", untreated$conc, untreated$rate, c(160, 0.05),
    a = c(1, 50, 200, 500, 2000), b = c(0.001, 0.01, 0.1, 0.2, 0.3, 1, 3, 10)),
  bod = problem("asymptotic", BOD$Time, BOD$demand, c(20, 0.5),
    a = c(1, 5, 10, 20, 50, 200), b = c(0.01, 0.05, 0.1, 0.3, 1, 2, 5)),
  dnase = problem("logistic", log(run$conc), run$density, c(2, 1, 1),
    a = c(0.5, 1, 3, 10), b = c(-3, 0, 1, 3, 6), c = c(0.2, 1, 3, 8)),
  dnase4 = problem("four_parameter", log(run$conc), run$density, c(0, 2, 1, 1),
    a = c(-1, 0, 0.5), b = c(1, 2, 6), c = c(-2, 0, 3), d = c(0.3, 1, 4)),
  emax = problem("emax", dose, noisy(2 + 10 * dose / (20 + dose), 1.5), c(2, 10, 20),
    a = c(-5, 0, 5), b = c(-5, 1, 10, 50), c = c(0.1, 1, 10, 100, 1000)),
  hill = problem("hill", dose + 1, noisy(2 + 10 * dose^2 / (900 + dose^2), 1), c(2, 10, 30, 2),
    a = c(0, 5), b = c(1, 10, 30), c = c(3, 10, 50, 150), d = c(0.5, 1, 4)),
  growth = problem("logistic", week, noisy(100 / (1 + exp((6 - week) / 1.5)), 6), c(100, 6, 1.5),
    a = c(10, 50, 100, 400), b = c(0, 2, 6, 10, 20), c = c(0.3, 1, 3, 10))
)

results <- lapply(problems, function(p) {
  data <- data.frame(x = p$x, y = p$y)
  fit_from <- function(start) {
    names(start) <- names(p$starts)
    nls(curves[[p$curve]], data, as.list(start), nls.control(maxiter = 200))
  }
  best <- fit_from(p$near)
  reached <- apply(p$starts, 1, function(start) {
    tryCatch(deviance(fit_from(start)) < deviance(best) * (1 + 1e-6), error = function(e) FALSE)
  })
  list(curve = p$curve, x = p$x, y = p$y, params = unname(coef(best)), rss = deviance(best),
    starts = unname(as.matrix(p$starts)), reached = unname(reached))
})
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
lines <- vapply(results, toJSON, "", digits = 10, auto_unbox = TRUE)
writeLines(c(sprintf('{"version": "%s", "problems": {', R.version.string),
  paste(sprintf('"%s": %s', names(lines), lines), collapse = ",\n"), "}}"), file.path(here, "nls.json"))
