# Writes curves.json: survfit's curves, restricted means and cumulative incidences, with errors.
# Run from this folder with: Rscript make_curves.R
suppressMessages({ library(survival); library(jsonlite) })
lung <- transform(lung, dead = status - 1, w = 0.5 + age %% 7 / 4, site = ifelse(is.na(inst), 0, inst))
lung$late <- pmin(lung$age %% 5 * 20, lung$time - 1)
heart$w <- 1 + heart$start / 50 + heart$surgery
mgus2 <- transform(mgus2, time = ifelse(pstat == 1, ptime, futime), w = 0.5 + age %% 7 / 4,
                   end = factor(ifelse(pstat == 1, 1, 2 * death)), site = id %% 40)
mgus2$late <- pmin(mgus2$age %% 4 * 3, mgus2$time - 1)

curve <- function(fit, times) {
  at <- summary(fit, times = times)
  list(params = at$surv, bse = at$std.err)
}

# The errors are the root sums of squares of the weighted influences, added up in clusters.
by_residuals <- function(fit, times, type, strata, weights, clusters) {
  influence <- residuals(fit, times = times, type = type, collapse = FALSE, weighted = FALSE)
  if (length(dim(influence)) == 3) influence <- influence[, , "1"]
  unlist(lapply(sort(unique(strata)), function(level) {
    unname(sqrt(colSums(rowsum(influence * weights * (strata == level), clusters)^2)))
  }))
}

means <- function(fit, times, rows = TRUE) {
  tables <- lapply(times, function(time) summary(fit, rmean = time)$table[rows, , drop = FALSE])
  lapply(c(params = "rmean", bse = "se(rmean)"), function(column) {
    if (column %in% colnames(tables[[1]])) c(t(sapply(tables, function(table) table[, column])))
  })
}

incidence <- function(fit, times) {
  at <- summary(fit, times = times)
  list(params = at$pstate[, 2], bse = at$std.err[, 2])
}

days <- c(100, 310, 600)
months <- c(24, 120, 240)
plain <- survfit(Surv(time, dead) ~ sex, lung)
weighted <- survfit(Surv(time, dead) ~ sex, lung, weights = w, robust = TRUE)
competing <- survfit(Surv(time, end) ~ sex, mgus2)
weighted_competing <- survfit(Surv(time, end) ~ sex, mgus2, weights = w)
out <- list(
  greenwood = curve(plain, days),
  "one curve" = curve(survfit(Surv(time, dead) ~ 1, lung), days),
  "two factors" = curve(survfit(Surv(time, dead) ~ sex + I(age > 65), lung), days),
  weights = curve(weighted, days),
  clusters = curve(survfit(Surv(time, dead) ~ sex, lung, weights = w, cluster = site), days),
  entry = curve(survfit(Surv(late, time, dead) ~ sex, lung, id = seq_along(time), robust = TRUE), days),
  "counting process" = curve(
    survfit(Surv(start, stop, event) ~ transplant, heart, weights = w, id = id, robust = TRUE),
    c(30, 100, 300)
  ),
  rmst = means(plain, days),
  "weighted rmst" = list(
    params = means(weighted, days)$params,
    bse = by_residuals(weighted, days, "rmst", lung$sex, lung$w, lung$site)
  ),
  incidence = incidence(competing, months),
  "weighted incidence" = incidence(weighted_competing, months),
  # With several states, this version of survfit ignores cluster=.
  "clustered incidence" = list(
    params = incidence(weighted_competing, months)$params,
    bse = by_residuals(weighted_competing, months, "pstate", mgus2$sex, mgus2$w, mgus2$site)
  ),
  "incidence with entry" = incidence(survfit(Surv(late, time, end) ~ sex, mgus2, id = id), months),
  "time free of a cause" = list(
    params = rep(months, 2) - means(competing, months, 3:4)$params,
    bse = by_residuals(competing, months, "rmst", mgus2$sex, 1, mgus2$id)
  )
)
band <- survfit(Surv(time, dead) ~ 1, lung[lung$sex == 2, ], conf.type = "log-log")
out$band <- lapply(unclass(band)[c("time", "surv", "lower", "upper")], function(x) x[band$n.event > 0])
out$versions <- list(R = R.version.string, survival = as.character(packageVersion("survival")))
write_json(out, "curves.json", digits = 10, auto_unbox = TRUE)
