# The R side of the benchmarks: Rscript peers.R JOB SEED, in a folder of arrays from peers.py.
arguments <- commandArgs(TRUE)
set.seed(as.integer(arguments[2]))
suppressMessages({ library(RobustCalibration); library(RobustGaSP) })

given <- function(name) {
  values <- readBin(name, "double", file.size(name) / 8)
  matrix(values[-(1:2)], values[1], values[2])
}

# Each job returns a function that does the timed work, and one that turns its value into a matrix.
one_source <- function(simulator, proposal, ...) {
  x <- given("x"); y <- given("y"); limits <- given("limits"); steps <- given("steps")
  if (ncol(y) == 1) y <- as.vector(y)
  list(
    function() rcalibration(x, y, math_model = simulator, theta_range = limits, sd_proposal = proposal,
                            S = steps[1], S_0 = steps[2], discrepancy_type = "S-GaSP", ...),
    function(fit) fit@post_sample[, seq_along(proposal)])
}

many_sources <- function(simulators, proposal, trend) {
  x <- given("x"); y <- given("y"); limits <- given("limits"); steps <- given("steps"); k <- ncol(y)
  list(
    function() rcalibration_MS(
      rep(list(x), k), lapply(1:k, function(l) y[, l]), p_theta = nrow(limits), math_model = simulators,
      theta_range = limits, sd_proposal_theta = proposal, S = steps[1], S_0 = steps[2],
      X = rep(list(matrix(1, nrow(x), 1)), k), have_trend = rep(trend, k),
      measurement_bias = TRUE, shared_design = x, have_measurement_bias_recorded = TRUE,
      discrepancy_type = c(rep("GaSP", k), "S-GaSP")),
    # The shared variance is left out, since its prior there gives an improper posterior.
    function(fit) do.call(cbind, c(
      list(fit@post_theta, fit@post_individual_par[[k + 1]][, 1:ncol(x)]),
      lapply(fit@post_individual_par[1:k], function(draws) draws[, 1:(ncol(x) + 1)]))))
}

sine <- function(x, theta) sin(theta * x)

reactions <- function(x, theta) {
  change <- function(t, state, rates) list(c(-rates[1] * state[1], rates[1] * state[1] - rates[2] * state[2]))
  deSolve::ode(c(100, 0), c(0, x), change, 10^(theta - 3))[-1, 3]
}

lorenz <- function() {
  start <- as.vector(given("initial")); ahead <- c(2:40, 1); behind <- c(40, 1:39); two_behind <- c(39, 40, 1:38)
  function(x, theta) {
    f <- function(s) (s[ahead] - s[two_behind]) * s[behind] - s + theta
    states <- matrix(0, 40, 40); s <- start; h <- 0.05
    for (step in 1:40) {
      a <- f(s); b <- f(s + h * a / 3); c <- f(s + h * (b - a / 3)); d <- f(s + h * (a - b + c))
      states[, step] <- s <- s + h * (a + 3 * (b + c) + d) / 8
    }
    states[cbind(x[, 1], round(x[, 2] / h))]
  }
}

mogi <- function(look) {
  force(look)
  function(x, theta) {
    v <- cbind(x[, 1] - theta[1], x[, 2] - theta[2], theta[3])
    as.vector((1 - theta[5]) * theta[4] * 31557600 / pi * (v %*% look) / rowSums(v^2)^1.5)
  }
}

emulator <- function(fit) {
  x <- given("x"); y <- given("y"); new <- given("new")
  list(function() fit(x, y), function(model) { mean <- as.matrix(predict(model, new)$mean); mean[, seq(1, ncol(mean), 1000)] })
}

job <- switch(arguments[1],
  bayarri = one_source(function(x, theta) 5 * exp(-theta * x), c(0.04, 1, 1), X = matrix(1, 10, 1), have_trend = TRUE),
  sine30 = one_source(sine, c(0.05, 0.5, 0.5)),
  box_coutie = one_source(reactions, c(0.15, 0.15, 1, 1)),
  lorenz96 = one_source(lorenz(), c(0.003, 0.6, 0.6, 0.6), initial_values = 8),
  five_sources = many_sources(rep(list(sine), 5), 0.05, FALSE),
  kilauea = { looks <- given("looks"); many_sources(lapply(1:5, function(l) mogi(looks[l, ])), rep(0.02, 5), TRUE) },
  scalar = emulator(rgasp),
  many_outputs = emulator(ppgasp))
seconds <- system.time(value <- job[[1]]())[["elapsed"]]
result <- as.matrix(job[[2]](value))
writeBin(c(seconds, ncol(result), result), "result")
