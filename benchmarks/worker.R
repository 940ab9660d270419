# Runs one R job, and prints its time, memory and estimates.
suppressMessages({library(spatialreg); library(spdep); library(jsonlite)})
args <- commandArgs(trailingOnly = TRUE)
job <- args[3]
d <- read.csv(paste0(args[2], ".csv"))
links <- read.table(paste0(args[2], ".links"))
nb <- structure(unname(split(links$V2, links$V1)), class = "nb", region.id = as.character(seq_len(nrow(d))))
w <- nb2listw(nb)
f <- y ~ x1 + x2 + x3 + x4
method <- if (args[1] == "R-MC") "MC" else if (is.symmetric.nb(nb, force = TRUE)) "Matrix" else "LU"
if (job == "ESF") {
  V <- listw2mat(w)
  design <- cbind(as.matrix(d[paste0("x", 1:4)]), eigen((V + t(V)) / 2, symmetric = TRUE)$vectors)
  lambda <- 1 / abs(as.numeric(lm.morantest(lm(f, d), w)$statistic))
}
run <- switch(job,
  SAR = function() with(lagsarlm(f, d, w, method = method), c(coefficients, rho)),
  SARIV = function() coef(stsls(f, d, w))[c(2:6, 1)],
  SEM = function() with(errorsarlm(update(f, ye ~ .), d, w, method = method), c(coefficients, lambda)),
  SARAR = function() with(sacsarlm(f, d, w, method = method), c(coefficients, rho, lambda)),
  MESS = function() with(lagmess(f, d, w), c(coef(lmobj), alpha)),
  ESF = function() {
    free <- c(rep(0, 4), rep(1, nrow(d)))
    as.numeric(coef(glmnet::glmnet(design, d$y, lambda = lambda, penalty.factor = free)))[1:5]
  },
  stepwise = function() {
    f <- log(MEDV) ~ CRIM + ZN + INDUS + CHAS + I(NOX^2) + RM + AGE + DIS + RAD + TAX + PTRATIO + LSTAT
    vectors <- fitted(SpatialFiltering(f, data = d, nb = nb, style = "B"))
    coef(lm(log(d$MEDV) ~ 0 + model.matrix(f, d) + vectors))[1:13]
  }
)
times <- c()
while (length(times) < 15 && sum(times) < if (length(times) < 3) 10 else 2)
  times <- c(times, sum(system.time(estimates <- run())[1:2]))
peak <- gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))
result <- list(seconds = median(times), kb = as.numeric(peak), params = unname(estimates))
cat("\n", toJSON(result, digits = NA, auto_unbox = TRUE), "\n")
