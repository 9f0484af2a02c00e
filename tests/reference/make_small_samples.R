# Writes small_samples.json: R's answers for few clusters, two-step GMM and quantile regression.
# Run from this folder with: Rscript make_small_samples.R
suppressMessages({ library(clubSandwich); library(plm); library(quantreg); library(jsonlite) })
out <- list()
from <- function(name, package) get(data(list = name, package = package, envir = environment()))
htz <- function(fit, cov, pattern) {
  test <- Wald_test(fit, constrain_zero(pattern, reg_ex = TRUE), cov, test = "HTZ")
  list(F = test$Fstat, df = test$df_denom, p = test$p_val)
}
single <- function(fit, cov, names) {
  table <- coef_test(fit, cov, coefs = names)
  list(se = table$SE, df = table$df_Satt)
}

# Joint tests
chicks <- as.data.frame(ChickWeight)
fit <- lm(weight ~ Time * Diet, chicks)
for (type in c("CR2", "CR3")) out[[paste("chicks", type)]] <- htz(fit, vcovCR(fit, chicks$Chick, type), ":")
births <- from("birthwt", "MASS")
fit <- lm(bwt ~ age + factor(race), births)
out[["births"]] <- htz(fit, vcovCR(fit, seq_len(nrow(births)), "CR2"), "race")

# The clusters' own dummies. CR3 exists in clubSandwich only once they are absorbed.
traffic <- transform(from("Fatalities", "AER"), rate = fatal / pop * 1e4)
traffic <- traffic[seq_len(nrow(traffic)) %% 11 != 0, ]
fit <- lm(rate ~ beertax + unemp + year + state, traffic)
cov <- vcovCR(fit, traffic$state, "CR2")
out[["traffic CR2"]] <- c(single(fit, cov, c("beertax", "unemp")), list(years = htz(fit, cov, "^year")))
within <- plm(rate ~ beertax + unemp + year, traffic, index = "state", model = "within")
cov <- vcovCR(within, type = "CR3")
out[["traffic CR3"]] <- c(single(within, cov, c("beertax", "unemp")), list(years = htz(within, cov, "^year")))

# With unequal working variances: CR2 of the regression on the scale of the Pearson residuals.
pearson <- function(fit) {
  x <- model.matrix(fit) * sqrt(fit$weights)
  scaled <- lm(residuals(fit, "pearson") ~ 0 + x)
  single(scaled, vcovCR(scaled, traffic$state, "CR2"), c("xbeertax", "xunemp"))
}
out[["traffic poisson"]] <- pearson(glm(fatal ~ beertax + unemp + year + state, poisson, traffic, control = list(epsilon = 1e-13)))
out[["traffic precisions"]] <- pearson(lm(rate ~ beertax + unemp + year + state, traffic, weights = miles))
fit <- lm(rate ~ beertax + unemp + year + state, traffic, weights = ave(miles, state))
out[["traffic state precisions"]] <- single(fit, vcovCR(fit, traffic$state, "CR2", inverse_var = TRUE), c("beertax", "unemp"))

# Arellano and Bond's estimator
firms <- from("EmplUK", "plm")
fit <- pgmm(log(emp) ~ lag(log(emp), 1:2) | lag(log(emp), 2:99), firms, effect = "individual", model = "twosteps")
out[["firms"]] <- list(params = unname(coef(fit)), cov = unname(vcovHC(fit)))

# Quantile regression
engel <- from("engel", "quantreg")
set.seed(1)
for (tau in c(0.05, 0.25, 0.5, 0.95)) {
  table <- summary(rq(foodexp ~ income, tau, engel), se = "boot", R = 5000)$coefficients
  out[[paste("engel", tau)]] <- list(params = unname(table[, 1]), bootstrap = unname(table[, 2]))
}

packages <- c("clubSandwich", "plm", "quantreg")
out$versions <- c(list(R = as.character(getRversion())), sapply(packages, function(p) as.character(packageVersion(p)), simplify = FALSE))
lines <- sprintf('"%s": %s', names(out), sapply(out, toJSON, digits = 12, auto_unbox = TRUE))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "small_samples.json")
