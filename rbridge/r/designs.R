# Designs to and from the survey package.

# The script's own columns give way to the user's. R's subsets drop rows, whose names say which are left.
finish <- function(design, variables, lonely_psu, population_size) {
  rows <- as.integer(rownames(design$variables))
  design$variables <- if (is.null(variables)) data.frame(.row = rows) else variables[rows, , drop = FALSE]
  design$call <- quote(rbridge.to_svydesign(design))
  structure(design, lonely_psu = lonely_psu, population_size = population_size)
}

imputed_design <- function(designs) {
  structure(list(designs = designs, call = quote(rbridge.to_svydesign(design))), class = "svyimputationList")
}

imputed_designs <- function(design) if (inherits(design, "svyimputationList")) design$designs else list()

codes_of <- function(frame) vapply(frame, function(x) as.double(match(x, unique(x))), numeric(nrow(frame)))

describe_adjustment <- function(step) {
  if (inherits(step, "greg_calibration")) {
    if (step$stage != 0 || !inherits(step$qr, "qr")) stop("only calibration of whole-population totals can be read")
    return(list(kind = "calibrate", weighted = qr.X(step$qr), root = as.vector(step$w)))
  }
  margins <- if (inherits(step, "raking")) unclass(step) else list(step)
  list(
    kind = if (inherits(step, "raking")) "rake" else "poststratify",
    cells = do.call(cbind, lapply(margins, as.double)), weights = as.double(attr(margins[[length(margins)]], "weights"))
  )
}

describe_design <- function(design) {
  common <- list(variables = design$variables, population_size = attr(design, "population_size"))
  if (inherits(design, "svyrep.design")) {
    return(c(common, list(
      weights = as.double(unlist(design$pweights)), replicates = as.matrix(stats::weights(design, "analysis")),
      scale = design$scale, rscales = design$rscales, mse = isTRUE(design$mse), df = survey::degf(design),
      is_df_stated = isTRUE(attr(design$degf, "set-by-user"))
    )))
  }
  if (!inherits(design, c("survey.design2", "pps")) || !is.data.frame(design$variables)) {
    stop("expected a design from svydesign() or svrepdesign(), with its data in memory")
  }
  rule <- attr(design, "lonely_psu")
  # With this option, survey measures the first stage alone.
  stages <- if (isTRUE(as.logical(getOption("survey.ultimate.cluster")))) 1 else seq_along(design$cluster)
  c(common, list(
    weights = 1 / design$prob, sampling_weights = 1 / apply(as.matrix(design$allprob), 1, prod),
    strata = codes_of(design$strata), clusters = codes_of(design$cluster[stages]),
    sampled = as.matrix(design$fpc$sampsize)[, stages, drop = FALSE],
    population = if (!is.null(design$fpc$popsize)) as.matrix(design$fpc$popsize)[, stages, drop = FALSE],
    adjusts_domains = isTRUE(as.logical(getOption("survey.adjust.domain.lonely"))),
    brewer = isTRUE(design$pps), variance = design$variance,
    delta = if (inherits(design, "pps")) as.matrix(design$dcheck[[1]]$dcheck),
    lonely_psu = if (is.null(rule)) getOption("survey.lonely.psu") else rule,
    adjustments = lapply(design$postStrata, describe_adjustment)
  ))
}
