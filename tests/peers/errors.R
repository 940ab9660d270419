# The spatialreg part of errors.json. Run it through errors.py, which exports the data that it reads.
suppressMessages({library(spatialreg); library(spdep); library(jsonlite)})
folder <- commandArgs(trailingOnly = TRUE)[1]
frame <- function(name) read.csv(file.path(folder, paste0(name, ".csv")))
weights <- function(name, style = "W") {
  links <- frame(paste0(name, "_links"))
  n <- nrow(frame(name))
  nb <- lapply(seq_len(n), function(i) {
    j <- sort(as.integer(links$j[links$i == i]))
    if (length(j)) j else 0L
  })
  nb <- structure(nb, class = "nb", region.id = as.character(seq_len(n)))
  nb2listw(nb, style = style, zero.policy = TRUE)
}
record <- function(fit) list(
  params = unname(c(fit$coefficients, fit$rho, fit$lambda)),
  bse = unname(c(fit$rest.se, fit$rho.se, fit$lambda.se)),
  llf = as.numeric(fit$LL), scale = fit$s2, aic = AIC(fit)
)
tight <- list(tol.opt = 1e-12)
error <- function(...) errorsarlm(..., zero.policy = TRUE, control = c(tight, returnHcov = FALSE))
both <- function(...) sacsarlm(..., zero.policy = TRUE, control = list(opt_control = list(rel.tol = 1e-13)))
out <- list(versions = list(spatialreg = as.character(packageVersion("spatialreg"))))

d <- frame("columbus")
f <- y ~ x1 + p
for (name in c("columbus", "knn")) {
  w <- weights(name)
  out[[name]] <- list(
    errorsarlm = record(error(f, d, w)), sacsarlm = record(both(f, d, w)),
    "errorsarlm, Durbin" = record(error(f, d, w, Durbin = TRUE)),
    "sacsarlm, Durbin" = record(both(f, d, w, Durbin = TRUE))
  )
  # For small n the default squares the inverse filter where it should multiply by its transpose.
  fit <- errorsarlm(f, d, w, method = "LU", control = c(tight, small_asy = FALSE))
  out[[name]]$hausman <- as.numeric(Hausman.test(fit)$statistic)
}
w <- weights("columbus")
out$columbus$"errorsarlm, binary" <- record(error(f, d, weights("columbus", "B")))
out$columbus$"sacsarlm, two weights" <- record(both(f, d, w, weights("knn")))
out$columbus$impacts <- lapply(unclass(impacts(both(f, d, w), listw = w))[1:3], as.numeric)
durbin <- lagsarlm(f, d, w, Durbin = TRUE, control = tight)
out$columbus$common_factor <- as.numeric(LR.Sarlm(durbin, error(f, d, w))$statistic)
out$columbus$fitted <- list(
  errorsarlm = unname(error(f, d, w)$fitted.values), sacsarlm = unname(both(f, d, w)$fitted.values)
)

d <- frame("elect80")
w <- weights("elect80")
f <- y ~ x1 + x2 + p
# This method's standard errors come from a numerical Hessian, not the expected information.
estimates <- function(fit) record(fit)[c("params", "llf", "scale", "aic")]
out$elect80 <- list(
  errorsarlm = estimates(error(f, d, w, method = "Matrix")),
  sacsarlm = estimates(both(f, d, w, method = "Matrix"))
)
writeLines(toJSON(out, digits = NA, auto_unbox = TRUE), file.path(folder, "out.json"))
