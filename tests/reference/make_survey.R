# Writes survey.json, the answers of R's survey package, and the tables that they are for.
# The schools are from the California Department of Education's API data, and the people from the
# CDC's NHANES 2009-2010, both as that package ships them.
# Run from this folder with: Rscript make_survey.R
suppressMessages({ library(survey); library(jsonlite) })
options(survey.replicates.mse = TRUE)
data(api); data(nhanes)
tight <- glm.control(epsilon = 1e-14, maxit = 100)

answer <- function(fit) list(params = unname(coef(fit)), cov = unname(as.matrix(vcov(fit))))
logit <- function(formula, design) {
  # The bread that svyglm uses is that of the last step but one, so start again from the root.
  start <- coef(eval(bquote(svyglm(.(formula), design, family = quasibinomial, control = tight))))
  eval(bquote(svyglm(.(formula), design, family = quasibinomial, start = .(start))))
}
fits <- function(design) list(
  mean = answer(svymean(~ api00 + enroll, design)),
  ratio = answer(svyratio(~api.stu, ~enroll, design)),
  linear = answer(svyglm(api00 ~ ell + meals, design)),
  logistic = answer(logit(I(api00 > 650) ~ ell + mobility, design)),
  df = degf(design)
)
with_domain <- function(design) list(whole = fits(design), domain = fits(subset(design, meals > 35)))

kept <- c("stype", "dnum", "api00", "api99", "enroll", "api.stu", "ell", "meals", "mobility", "pw", "fpc")
strat <- apistrat[kept]
clus <- apiclus1[kept]
districts <- match(clus$dnum, sort(unique(clus$dnum)))
clus$lonely <- c(1, 1, 1, 1, 2, 2, 2, 2, 2, 3, 3, 3, 3, 4, 5)[districts]
clus$fraction <- c(0.1, 0.5, 0.2, 0.25, 0.3)[clus$lonely]
strat$half <- ave(seq_len(200), strat$stype, FUN = function(i) seq_along(i) %% 2)
strat$pair <- as.integer(strat$stype) * 10 + ave(seq_len(200), strat$stype, FUN = function(i) seq_along(i) %/% 2 %% 4)

stratified <- svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = strat)
clustered <- svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = clus)
out <- list(
  stratified = with_domain(stratified),
  clustered = with_domain(clustered),
  "weights alone" = with_domain(svydesign(~1, weights = ~pw, data = strat)),
  "fpc alone" = with_domain(svydesign(~1, strata = ~stype, fpc = ~fpc, data = strat))
)
for (rule in c("certainty", "adjust")) {
  options(survey.lonely.psu = rule)
  out[[rule]] <- with_domain(svydesign(~dnum, strata = ~lonely, weights = ~pw, fpc = ~fraction, data = clus))
}
options(survey.lonely.psu = "fail")

totals <- c("(Intercept)" = 6194, stypeH = 755, stypeM = 1018, api99 = 3914069)
calibrated <- function(design, calfun) {
  if (calfun == "linear") calibrate(design, ~ stype + api99, totals, compress = FALSE)
  else calibrate(design, ~ stype + api99, totals, calfun = calfun, epsilon = 1e-13, compress = FALSE)
}
for (calfun in c("linear", "raking")) {
  design <- calibrated(clustered, calfun)
  out[[calfun]] <- suppressWarnings(c(with_domain(design), list(weights = unname(weights(design)))))
}

set.seed(1)
pairs <- svydesign(~half, strata = ~pair, weights = ~pw, data = strat, nest = TRUE)
plain <- svydesign(~dnum, weights = ~pw, data = clus)
full <- function(design, ...) signif(weights(as.svrepdesign(design, ...), "analysis"), 7)
signs <- 2 * hadamard(15)[, -1] - 1
row <- (seq_len(200) - 1) %% 14 + 1
columns <- list(
  brr = full(pairs, type = "BRR"),
  fay = full(pairs, type = "Fay", fay.rho = 0.3),
  jkn = full(pairs, type = "JKn"),
  sdr = signif(strat$pw * (1 + t(signs[, row] - signs[, row + 1]) / 2^1.5), 7),
  jk1 = full(plain, type = "JK1"),
  bootstrap = full(pairs, type = "subbootstrap", replicates = 20)
)
for (method in names(columns)) {
  colnames(columns[[method]]) <- paste0(method, "_", seq_len(ncol(columns[[method]])))
}
replicated <- function(method, data, type, ...) {
  svrepdesign(data = data, repweights = columns[[method]], weights = ~pw, type = type, ...)
}
designs <- list(
  brr = replicated("brr", strat, "BRR"),
  fay = replicated("fay", strat, "Fay", rho = 0.3),
  jkn = replicated("jkn", strat, "JKn", scale = 1, rscales = rep(0.5, 24)),
  sdr = replicated("sdr", strat, "successive-difference"),
  jk1 = replicated("jk1", clus, "JK1", scale = 14 / 15),
  bootstrap = replicated("bootstrap", strat, "bootstrap"),
  "own scales" = replicated("jk1", clus, "JK1", scale = 0.9, rscales = seq(0.5, 1.2, 0.05))
)
designs[["fay, linear"]] <- calibrated(designs$fay, "linear")
designs[["jk1, raking"]] <- calibrated(designs$jk1, "raking")
for (name in names(designs)) out[[name]] <- suppressWarnings(with_domain(designs[[name]]))

effects <- function(design) list(
  without = unname(deff(svymean(~ api00 + enroll, design, deff = TRUE))),
  with = unname(deff(svymean(~ api00 + enroll, design, deff = "replace")))
)
out$deff <- list(
  stratified = effects(stratified),
  clustered = effects(clustered),
  domain = effects(subset(clustered, meals > 35))
)

people <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = nhanes)
fit <- logit(HI_CHOL ~ agecat + RIAGENDR, people)
few <- subset(people, race == 4 & agecat == "(59,Inf]")
out$nhanes <- list(
  logistic = answer(fit),
  wald = regTermTest(fit, ~agecat, df = Inf)$chisq[1],
  df = degf(people),
  domain = answer(svymean(~HI_CHOL, few, na.rm = TRUE))
)

write_table <- function(table, name) write.csv(table, gzfile(name), row.names = FALSE)
write_table(cbind(strat, do.call(cbind, columns[names(columns) != "jk1"])), "apistrat.csv.gz")
write_table(cbind(clus, columns$jk1), "apiclus1.csv.gz")
write_table(nhanes, "nhanes.csv.gz")
out$versions <- list(R = R.version.string, survey = as.character(packageVersion("survey")))
write_json(out, "survey.json", digits = I(11), auto_unbox = TRUE)
