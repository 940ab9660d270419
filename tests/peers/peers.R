# Writes r.json. Run it through make.py, which exports the data that it reads.
suppressMessages({library(spatialreg); library(spdep); library(glmnet); library(AER); library(jsonlite)})
args <- commandArgs(trailingOnly = TRUE)
folder <- args[1]
frame <- function(name) read.csv(file.path(folder, paste0(name, ".csv")))
neighbours <- function(name, n) {
  links <- frame(paste0(name, "_links"))
  nb <- lapply(seq_len(n), function(i) {
    j <- sort(as.integer(links$j[links$i == i]))
    if (length(j)) j else 0L
  })
  structure(nb, class = "nb", region.id = as.character(seq_len(n)))
}
lag_fit <- function(fit) list(
  params = unname(c(fit$coefficients, fit$rho)), bse = unname(c(fit$rest.se, fit$rho.se)),
  llf = as.numeric(fit$LL), scale = fit$s2, aic = AIC(fit), lm_residual = as.numeric(fit$LMtest)
)
effects <- function(fit, w) lapply(unclass(impacts(fit, listw = w))[1:3], as.numeric)
out <- list(versions = lapply(
  c(spatialreg = "spatialreg", spdep = "spdep", glmnet = "glmnet", AER = "AER"),
  function(name) as.character(packageVersion(name))
))

d <- frame("columbus")
nb <- neighbours("columbus", 49)
w <- nb2listw(nb)
f <- CRIME ~ INC + HOVAL
tight <- list(tol.opt = 1e-12)
sar <- lagsarlm(f, d, w, control = tight)
out$sar <- lag_fit(sar)
out$sar$impacts <- effects(sar, w)
out$sar$lr <- as.numeric(LR1.Sarlm(sar)$statistic)
for (kind in c("TS", "TC", "BP", "trend"))
  out$sar$predict[[kind]] <- as.numeric(suppressWarnings(predict(sar, listw = w, pred.type = kind)))
binary <- nb2listw(nb, style = "B")
fit <- lagsarlm(f, d, binary, control = tight)
out$sar_binary <- lag_fit(fit)
fit <- lagsarlm(f, d, w, Durbin = TRUE, control = tight)
out$durbin <- lag_fit(fit)
out$durbin$impacts <- effects(fit, w)
fit <- lagsarlm(f, d, w, Durbin = ~INC, control = tight)
out$partial_durbin <- lag_fit(fit)
out$partial_durbin$impacts <- effects(fit, w)
knn <- nb2listw(neighbours("columbus_knn", 49))
fit <- lagsarlm(f, d, knn, control = tight)
out$sar_knn <- lag_fit(fit)
out$sar_knn$impacts <- effects(fit, knn)

old <- seq_len(49) <= 42
fit <- lagsarlm(f, d[old, ], nb2listw(subset(nb, old)), control = tight)
for (kind in c("TC", "BP", "trend")) out$new_places[[kind]] <- as.numeric(suppressWarnings(
  predict(fit, newdata = d[!old, ], listw = w, pred.type = kind, power = FALSE)
))

iv_fit <- function(fit) {
  order <- c(2:4, 1)
  list(params = unname(fit$coefficients[order]), bse = unname(sqrt(diag(fit$var))[order]))
}
fit <- stsls(f, d, w)
out$stsls <- iv_fit(fit)
out$stsls$impacts <- effects(fit, w)
out$stsls_hc0 <- iv_fit(stsls(f, d, w, robust = TRUE, HC = "HC0"))
out$stsls_hc1 <- iv_fit(stsls(f, d, w, robust = TRUE, HC = "HC1"))
L <- function(x) lag.listw(w, x)
fit <- ivreg(CRIME ~ INC + HOVAL + L(CRIME) | INC + DISCBD + L(INC) + L(DISCBD), data = d)
out$cluster <- list(
  params = unname(coef(fit)), bse = unname(sqrt(diag(vcovCL(fit, d$POLYID %% 7, type = "HC1"))))
)

# lagmess cuts its series after q terms, ten by default, which moves alpha in the sixth digit.
fit <- lagmess(f, d, w, q = 30, control = list(reltol = 1e-15, ndeps = 1e-5))
out$mess <- list(params = unname(c(coef(fit$lmobj), fit$alpha)), llf = as.numeric(logLik(fit)))

ols <- lm(f, d)
out$lm_tests <- lapply(suppressMessages(lm.LMtests(ols, w, test = "all")), function(t) unname(t$statistic[1]))
out$moran_z <- as.numeric(lm.morantest(ols, w)$statistic)

e <- frame("elect80")
we <- nb2listw(neighbours("elect80", nrow(e)), zero.policy = TRUE)
fit <- lagsarlm(
  log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income), e, we,
  method = "Matrix", zero.policy = TRUE, control = tight
)
out$elect80 <- lag_fit(fit)[c("params", "llf", "scale")]

filtering <- function(f, d, nb, style) {
  found <- SpatialFiltering(f, data = d, nb = nb, style = style, ExactEV = FALSE, tol = 0.1)
  list(
    selected = unname(found$selection[-1, "SelEvec"]), z = unname(found$selection[, "ZMinMi"]),
    fitted = unname(fitted(lm(model.response(model.frame(f, d)) ~ 0 + model.matrix(f, d) + fitted(found))))
  )
}
b <- frame("boston")
fb <- log(MEDV) ~ CRIM + ZN + INDUS + CHAS + I(NOX^2) + RM + AGE + DIS + RAD + TAX + PTRATIO + black + LSTAT
out$filtering_boston <- filtering(fb, b, neighbours("boston", 506), "B")
out$filtering_columbus <- filtering(f, d, nb, "W")

# Inverse distances leave no tied eigenvalue, so these eigenvectors are unique.
V <- listw2mat(binary) / (as.matrix(dist(d[c("X", "Y")])) + diag(49))
V <- V / rowSums(V)
design <- cbind(d$INC, d$HOVAL, eigen((V + t(V)) / 2, symmetric = TRUE)$vectors)
free <- c(0, 0, rep(1, 49))
y <- d$CRIME / 10
lambda <- abs(as.numeric(lm.morantest(ols, mat2listw(V, style = "W"))$statistic))^-2
fit <- glmnet(design, y, lambda = lambda, penalty.factor = free, thresh = 1e-20, maxit = 1e8)
out$glmnet <- list(
  params = as.numeric(coef(fit))[1:3], selected = which(as.numeric(coef(fit))[-(1:3)] != 0),
  fitted = as.numeric(predict(fit, design)), penalty = lambda
)
top <- glmnet(design, y, penalty.factor = free, thresh = 1e-20, maxit = 1e8)$lambda[1]
fit <- cv.glmnet(
  design, y, lambda = top * 0.01^((0:19) / 19), foldid = d$POLYID %% 5 + 1, penalty.factor = free,
  thresh = 1e-22, maxit = 1e9
)
out$cv_glmnet <- list(penalty = fit$lambda, mse = fit$cvm)

write_json(out, args[2], digits = I(13), auto_unbox = TRUE, pretty = TRUE)
