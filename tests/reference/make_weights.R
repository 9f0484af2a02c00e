# Writes weights.json: entropy balancing weights, as the raking of each arm to its target's totals.
# Run from this folder with: Rscript make_weights.R
suppressMessages({ library(survey); library(MASS); library(jsonlite) })
terms <- ~ age + lwt + ht + ui
x <- model.matrix(terms, birthwt)

raked <- function(arms, target, given = rep(1, nrow(birthwt))) {
  totals <- colSums(x[target, ] * given[target])
  out <- numeric(nrow(birthwt))
  for (rows in split(seq_along(arms), arms)) {
    design <- svydesign(~1, weights = given[rows], data = birthwt[rows, ])
    design <- calibrate(design, terms, totals, calfun = "raking", epsilon = 1e-12, maxit = 200)
    out[rows] <- weights(design) / given[rows]
  }
  out
}

everyone <- rep(TRUE, nrow(birthwt))
out <- with(birthwt, list(
  ATE = raked(smoke, everyone),
  ATT = raked(smoke, smoke == 1),
  ATU = raked(smoke, smoke == 0),
  "ATE, three arms" = raked(race, everyone),
  "ATT, three arms" = raked(race, race == 3),
  "ATE, sampling weights" = raked(smoke, everyone, 1 + ftv)
))
out$versions <- list(R = R.version.string, survey = as.character(packageVersion("survey")))
write_json(out, "weights.json", digits = 10, auto_unbox = TRUE)
