# mice and smcfcs on columns named v1, v2, ... A method is "" for a complete column, or "default", or the package's name.

by_mice <- function(data, methods, count, cycles, outcomes, options) {
  # The cumulative hazard predicts in place of the time: White and Royston (2009).
  if (!is.null(outcomes)) {
    curve <- survival::survfit(survival::Surv(data[[outcomes[1]]], data[[outcomes[2]]]) ~ 1, ctype = 1, timefix = FALSE)
    data[[outcomes[1]]] <- curve$cumhaz[match(data[[outcomes[1]]], curve$time)]
  }
  methods <- ifelse(methods == "default", mice::make.method(data), methods)
  arguments <- c(list(data, m = count, method = methods, printFlag = FALSE), maxit = cycles, options)
  # mice finds its methods by name, on the search path or from its own namespace.
  mids <- do.call("mice", arguments, envir = asNamespace("mice"))
  lapply(seq_len(count), function(k) mice::complete(mids, k))
}

by_smcfcs <- function(data, methods, count, cycles, outcomes, options, model, terms) {
  usual <- vapply(data, function(x) {
    if (!is.factor(x)) "norm" else if (nlevels(x) == 2) "logreg" else if (is.ordered(x)) "podds" else "mlogit"
  }, "")
  methods <- ifelse(methods == "default", usual, methods)
  # The analysis model imputes its own outcome.
  methods[outcomes] <- ""
  outcome <- if (model == "coxph") sprintf("Surv(v%d, v%d)", outcomes[1], outcomes[2]) else sprintf("v%d", outcomes)
  # smcfcs reads the formula in the global environment, and so needs Surv on the search path.
  if (model == "coxph" && !"package:survival" %in% search()) {
    attachNamespace("survival")
    on.exit(detach("package:survival"))
  }
  arguments <- c(list(data, model, paste(outcome, "~", terms), unname(methods), m = count), numit = cycles, options)
  utils::capture.output(found <- do.call(smcfcs::smcfcs, arguments))
  found$impDatasets
}

# For each column with gaps, a matrix of its gaps by the imputations.
draw <- function(package, data, seed, ...) {
  saved <- globalenv()$.Random.seed
  on.exit(if (is.null(saved)) rm(".Random.seed", envir = globalenv()) else assign(".Random.seed", saved, globalenv()))
  set.seed(seed, "Mersenne-Twister", "Inversion", "Rejection")
  copies <- if (package == "mice") by_mice(data, ...) else by_smcfcs(data, ...)
  lapply(which(vapply(data, anyNA, TRUE)), function(j) {
    do.call(cbind, lapply(copies, function(copy) as.double(copy[[j]][is.na(data[[j]])])))
  })
}
