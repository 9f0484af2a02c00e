# Writes cox.json: R's Cox models and adjusted curves on data sets of the survival package.
# Run from this folder with: Rscript make_cox.R
suppressMessages({library(survival); library(survey); library(jsonlite)})
out <- list()
control <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 100)
keep <- function(name, fit) {
  out[[name]] <<- list(
    params = unname(coef(fit)), cov = unname(fit$var), naive = unname(fit$naive.var),
    llf = fit$loglik[2], robust_score = unname(drop(fit$rscore)),
    first_dfbeta = unname(head(residuals(fit, "dfbeta"), 5)))
}
lung <- transform(na.omit(lung[c("inst", "time", "status", "age", "sex", "ph.ecog")]),
                  months = ceiling(time / 30), died = status - 1, w = age / 60)
cgd <- transform(cgd, w = weight / 40)

for (ties in c("efron", "breslow")) {
  named <- function(name) paste(name, ties)
  fit <- function(formula, data, ...) {
    do.call(coxph, list(formula, data, ties = ties, robust = TRUE, control = control, model = TRUE, ...))
  }
  keep(named("plain"), fit(Surv(time, status) ~ trt + karno + celltype, transform(veteran, celltype = as.character(celltype))))
  keep(named("months"), fit(Surv(months, died) ~ age + sex, lung))
  keep(named("weights"), fit(Surv(months, died) ~ age + sex, lung, weights = lung$w))
  keep(named("clusters"), fit(Surv(months, died) ~ age + ph.ecog + strata(sex) + cluster(inst), lung, weights = lung$w))
  keep(named("offset"), fit(Surv(months, died) ~ sex + ph.ecog + offset(w), lung))
  # With an offset, rscore is not the test that the score residuals at zero give.
  zero <- coxph(Surv(months, died) ~ sex + ph.ecog + offset(w), lung, ties = ties, iter.max = 0)
  scores <- residuals(zero, "score")
  out[[named("offset")]]$robust_score <- sum(colSums(scores) * solve(crossprod(scores), colSums(scores)))
  keep(named("entry"), fit(Surv(age, age + ceiling(time / 365), died) ~ sex + ph.ecog, lung, id = seq_len(nrow(lung))))
  keep(named("heart"), fit(Surv(start, stop, event) ~ age + surgery + transplant + cluster(id), heart))
  keep(named("recurrent"), fit(Surv(tstart, tstop, status) ~ treat + age + strata(hos.cat) + cluster(id), cgd, weights = cgd$w))

  design <- svydesign(~inst, strata = ~I(inst %% 3), weights = ~w, data = lung)
  replicated <- as.svrepdesign(design, "JKn", mse = TRUE)
  for (kind in c("design", "replicated")) {
    domain <- subset(get(kind), age > 50)
    model <- eval(bquote(svycoxph(Surv(months, died) ~ age + sex, design = domain, method = .(ties), control = .(control))))
    out[[named(kind)]] <- list(params = unname(coef(model)), cov = unname(matrix(vcov(model), 2)))
  }

  times <- c(3, 12, 20)
  mean_curve <- function(model, data) rowMeans(summary(survfit(model, data), times = times)$surv)
  model <- fit(Surv(months, died) ~ age + sex, lung)
  out[[named("standardised")]] <- c(sapply(1:2, function(s) mean_curve(model, transform(lung, sex = s))))
  model <- coxph(Surv(months, died) ~ age + sex, lung, ties = ties, control = control)
  curve <- summary(survfit(model, data.frame(age = 70, sex = 1:2)), times = times)
  out[[named("profile")]] <- list(survival = c(curve$surv), errors = c(curve$std.err))
}
out$versions <- list(R = as.character(getRversion()), survival = as.character(packageVersion("survival")),
                     survey = as.character(packageVersion("survey")))
lines <- sprintf('"%s": %s', names(out), sapply(out, toJSON, digits = 12, auto_unbox = TRUE))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "cox.json")
