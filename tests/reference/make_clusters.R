# Writes clusters.json: clubSandwich's four corrections, for least squares and for IV.
# Run from this folder with: Rscript make_clusters.R
suppressMessages({ library(clubSandwich); library(AER); library(jsonlite) })
out <- list()
chicks <- as.data.frame(ChickWeight)
fit <- lm(weight ~ Time + Diet, chicks)
for (type in c("CR0", "CR1", "CR2", "CR3")) {
  out[[paste("chicks", type)]] <- unname(as.matrix(vcovCR(fit, chicks$Chick, type)))
}

data("CigarettesSW")
cigarettes <- transform(CigarettesSW, y = log(packs), p = log(price / cpi), z = tax / cpi, w = log(income / population / cpi))
fit <- ivreg(y ~ w + p | w + z, data = cigarettes)
cov <- vcovCR(fit, cigarettes$state, "CR2")
table <- coef_test(fit, cov)
test <- Wald_test(fit, constrain_zero(2:3), cov, test = "HTZ")
out[["cigarettes"]] <- list(se = table$SE, df = table$df_Satt, joint_df = test$df_denom)

packages <- c("clubSandwich", "AER")
out$versions <- c(list(R = as.character(getRversion())), sapply(packages, function(p) as.character(packageVersion(p)), simplify = FALSE))
lines <- sprintf('"%s": %s', names(out), sapply(out, toJSON, digits = 12, auto_unbox = TRUE))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "clusters.json")
