# Reference values for regression weights and absorbed trends. Run by tests/peers/weighted.py.
suppressMessages({
  library(spatialreg)
  library(fixest)
})
arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name) read.csv(file.path(arguments[1], paste0(name, ".csv")))

columbus <- read("columbus")
listw <- spdep::mat2listw(as.matrix(read("columbus_w")), style = "W")
errors <- function(durbin) {
  fit <- errorsarlm(CRIME ~ INC + HOVAL, columbus, listw, weights = AREA, Durbin = durbin,
                    control = list(tol.opt = 1e-12))
  list(params = unname(c(fit$coefficients, fit$lambda)), bse = unname(fit$rest.se),
       llf = as.numeric(fit$LL), scale = fit$s2)
}

castle <- read("castle")
trends <- function(weights) {
  fit <- feols(y ~ post + W_post | state[year] + year | Wy ~ W2_post, castle, weights = weights,
               fixef.tol = 1e-11)
  plain <- ssc(K.adj = FALSE, G.adj = FALSE)
  order <- c("post", "W_post", "fit_Wy")
  slopes <- fixef(fit)[["state[[year]]"]]
  list(params = unname(coef(fit)[order]),
       clustered = unname(se(fit, cluster = ~state, ssc = plain)[order]),
       slopes = unname(slopes - mean(slopes)))
}

found <- list(
  versions = list(spatialreg = format(packageVersion("spatialreg")),
                  fixest = format(packageVersion("fixest"))),
  error = errors(FALSE), durbin_error = errors(TRUE),
  trends = trends(NULL), weighted_trends = trends(castle$weight)
)
jsonlite::write_json(found, arguments[2], digits = 12, auto_unbox = TRUE, pretty = TRUE)
