# Writes pooling.json: five imputations of mice's nhanes data (Schafer 1997), and what mice pools.
suppressMessages({library(mice); library(jsonlite)})

imputed <- mice(nhanes, m = 5, seed = 1, printFlag = FALSE)
full <- with(imputed, lm(chl ~ factor(age) + bmi))
null <- with(imputed, lm(chl ~ bmi))

pooled <- function(dfcom) {
  table <- pool(full, dfcom = dfcom)$pooled
  list(params = table$estimate, bse = sqrt(table$t), df = table$df, fmi = table$fmi)
}
joint <- function(dfcom) {
  test <- mitml::testModels(getfit(full), getfit(null), method = "D1", df.com = dfcom)$test
  list(F = test[[1]], df_denom = test[[3]], pvalue = test[[4]])
}

write_json(
  list(
    versions = list(mice = format(packageVersion("mice")), mitml = format(packageVersion("mitml"))),
    data = lapply(complete(imputed, "all"), as.list),
    t = c(pooled(21), joint = list(joint(21))),
    normal = c(pooled(Inf), joint = list(joint(NULL)))
  ),
  "pooling.json", digits = NA, auto_unbox = TRUE
)
