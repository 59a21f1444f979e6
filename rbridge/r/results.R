# The figures in users' own results. Each reader gives `labels` and `values`, both lists of columns.

read_saved <- function(path) readRDS(path)

of_statistic <- function(x, wanted) {
  estimate <- stats::coef(x)
  deff <- if (!is.null(attr(x, "deff"))) survey::deff(x)
  # With replicates, SE() gives every prediction the first one's.
  variance <- attr(x, "var")
  se <- if (is.null(dim(variance)) && length(variance) == length(estimate)) sqrt(variance) else survey::SE(x)
  values <- list(estimate = estimate, se = se, deff = deff)
  list(labels = list(name = names(estimate)), values = values, in_order = isTRUE(attr(x, "statistic") %in% c("link", "response")))
}

of_variance <- function(x, wanted) {
  estimate <- as.matrix(unclass(x))
  own <- which(row(estimate) == col(estimate))
  se <- sqrt(diag(as.matrix(attr(x, "var"))))[own]
  list(labels = list(name = c(colnames(estimate), names(x))[seq_along(own)]), values = list(estimate = estimate[own], se = se))
}

of_svyby <- function(x, wanted) {
  about <- attr(x, "svyby")
  labels <- lapply(as.data.frame(x)[about$margins], function(column) rep(as.character(column), about$nstats))
  labels$.name <- rep(sub("^statistics?\\.", "", about$variables), each = nrow(x))
  values <- list(estimate = stats::coef(x))
  if (length(setdiff(about$vartype, "ci")) && about$vars) values$se <- unlist(survey::SE(x))
  if (!isFALSE(about$deffs)) values$deff <- unlist(x[grep("^DEff", names(x))])
  if ("ci" %in% about$vartype && wanted$level == 0.95) {
    values$lower <- unlist(x[grep("^ci_l", names(x))])
    values$upper <- unlist(x[grep("^ci_u", names(x))])
  }
  list(labels = labels, values = values)
}

of_share <- function(x, wanted) {
  limits <- attr(x, "ci")
  values <- list(estimate = stats::coef(x), se = survey::SE(x), lower = limits[1], upper = limits[2])
  # I(sex == "f") is the level that svymean calls sexf.
  name <- sub('^I\\(([[:alnum:]._]+) == "(.*)"\\)$', "\\1\\2", names(x))
  list(labels = list(name = name), values = values)
}

of_quantiles <- function(x, wanted) {
  # Without limits, each variable has one row, with a column for each probability.
  parts <- lapply(unclass(x), function(part) if (isTRUE(attr(x, "hasci"))) part else t(part))
  found <- do.call(rbind, parts)
  values <- stats::setNames(as.list(as.data.frame(found, row.names = seq_len(nrow(found)))), c("estimate", "lower", "upper", "se")[seq_len(ncol(found))])
  list(labels = list(name = rep(names(parts), sapply(parts, nrow)), probability = rownames(found)), values = values)
}

of_model <- function(x, wanted) {
  estimate <- stats::coef(x)
  if (inherits(x, "svyolr")) estimate <- c(x$coefficients, x$zeta)
  estimate <- estimate[!is.na(estimate)]
  se <- sqrt(diag(as.matrix(stats::vcov(x))))
  se <- if (length(se) == length(estimate)) se else se[names(estimate)]
  is_normal <- inherits(x, "coxph") || (!inherits(x, "svyglm") && isTRUE(x$family$family %in% c("binomial", "poisson")))
  df <- rep(if (is_normal) Inf else x$df.residual, length(se))
  # A fit that stops on its deviance or likelihood has only about half the digits of that rule.
  is_exact <- inherits(x, "lm") && (is.null(x$family) || (x$family$family == "gaussian" && x$family$link == "identity"))
  rule <- if (inherits(x, "coxph")) 1e-9 else c(x$control$epsilon, 1e-8)[1]
  with_tests(names(estimate), estimate, se, df, wanted, precision = if (!is_exact) sqrt(rule))
}

with_tests <- function(terms, estimate, se, df, wanted, ...) {
  values <- list(estimate = estimate, se = se)
  if (wanted$is_test) values <- list(statistic = estimate / se, df = df, p_value = 2 * stats::pt(-abs(estimate / se), df))
  list(labels = list(term = as.character(terms)), values = values, ...)
}

of_mice <- function(x, wanted) {
  pooled <- (if (inherits(x, "mira")) mice::pool(x) else x)$pooled
  terms <- if (is.null(pooled$term)) rownames(pooled) else pooled$term
  found <- with_tests(terms, pooled$estimate, sqrt(pooled$t), pooled$df, wanted)
  if (!wanted$is_test) found$values$df <- pooled$df
  found$remarks <- sprintf("mice took the complete data to have %g degrees of freedom. pool's dfcom sets them.", pooled$dfcom[1])
  found
}

of_mitools <- function(x, wanted) {
  with_tests(names(x$coefficients), x$coefficients, sqrt(diag(as.matrix(x$variance))), x$df, wanted)
}

of_test <- function(x, wanted) {
  if (!wanted$is_test) {
    if (length(x$estimate) != 1) stop("it is a test with no single estimate, so give it one of our tests")
    return(list(values = list(estimate = x$estimate, se = abs((x$estimate - x$null.value) / x$statistic))))
  }
  # svyranktest of several groups keeps its degrees of freedom as its statistic.
  if (identical(names(x$statistic), "df")) {
    return(list(values = list(statistic = x$parameter / x$statistic, numerator_df = x$statistic, df = x$ddf, p_value = x$p.value)))
  }
  values <- list(statistic = x$statistic, df = utils::tail(x$parameter, 1), p_value = x$p.value)
  if (length(x$parameter) == 2) values$numerator_df <- x$parameter[1]
  found <- list(values = values)
  if (inherits(x, "svyttest")) {
    found$reason <- "t_test"
    found$our_way <- list(df = x$parameter + 1, p_value = 2 * stats::pt(-abs(x$statistic), x$parameter + 1))
  } else if (length(x$parameter) == 1 && grepl("Rao & Scott", x$method)) {
    found$reason <- "chi_square"
    found$our_way <- list(statistic = stats::qchisq(x$p.value, x$parameter, lower.tail = FALSE))
  }
  found
}

of_term_test <- function(x, wanted) {
  statistic <- if (is.null(x$Ftest)) x$chisq / x$df else x$Ftest
  list(values = list(statistic = statistic, numerator_df = x$df, df = c(x$ddf, Inf)[1], p_value = x$p))
}

of_pooled_test <- function(x, wanted) {
  found <- if (is.null(x$result)) x$test else x$result
  list(values = list(statistic = found[1], numerator_df = found[2], df = found[3], p_value = found[4]))
}

of_log_rank <- function(x, wanted) {
  df <- sum(rowSums(as.matrix(x$exp)) > 0) - 1
  list(values = list(statistic = x$chisq, df = df, p_value = stats::pchisq(x$chisq, df, lower.tail = FALSE)))
}

# "sex=1, arm=b" as a column for each variable.
strata_labels <- function(strata) {
  if (is.null(strata)) return(list())
  parts <- strsplit(as.character(strata), ", (?=[^,=]+=)", perl = TRUE)
  columns <- lapply(seq_along(parts[[1]]), function(k) trimws(sub("^[^=]*=", "", sapply(parts, `[`, k))))
  stats::setNames(columns, sub("=.*", "", parts[[1]]))
}

of_curve <- function(x, wanted) {
  has_our_limits <- identical(x$conf.type, "log-log") && isTRUE(x$conf.int == wanted$level)
  found <- if (inherits(x, "summary.survfit")) {
    curve_at_times(x)
  } else if (!is.null(wanted$time)) {
    # At a single time, some versions put the strata's states in the wrong order.
    both <- curve_at_times(summary(x, times = unique(c(0, wanted$time))))
    lapply(both, lapply, function(column) c(column)[both$labels$time %in% wanted$time])
  } else if (!is.null(wanted$probability)) {
    quantiles <- lapply(stats::quantile(x, wanted$probability), c)
    count <- max(length(x$strata), 1)
    labels <- c(strata_labels(rep(names(x$strata), length(wanted$probability))), list(probability = rep(wanted$probability, each = count)))
    list(labels = labels, values = list(estimate = quantiles$quantile, lower = quantiles$lower, upper = quantiles$upper))
  } else if (!is.null(wanted$horizon)) {
    tables <- do.call(rbind, lapply(wanted$horizon, function(horizon) rbind(summary(x, rmean = horizon)$table)))
    labels <- c(strata_labels(if (length(x$strata)) rownames(tables)), list(horizon = rep(wanted$horizon, each = max(length(x$strata), 1))))
    list(labels = labels, values = list(estimate = tables[, grep("^\\*?rmean", colnames(tables))], se = tables[, grep("se\\(rmean", colnames(tables))]))
  } else stop("a curve is compared at the numeric times, probabilities or horizons of our result, which has none")
  if (!has_our_limits && !is.null(found$values$lower)) {
    found$values$lower <- found$values$upper <- NULL
    found$remarks <- sprintf("The limits are not compared. For ours, give survfit conf.type = \"log-log\" and conf.int = %g.", wanted$level)
  }
  found
}

curve_at_times <- function(x) {
  labels <- c(strata_labels(x$strata), list(time = x$time))
  if (is.null(x$pstate)) return(list(labels = labels, values = list(estimate = x$surv, se = x$std.err, lower = x$lower, upper = x$upper)))
  causes <- x$states[-1]
  labels <- c(lapply(labels, rep, length(causes)), list(cause = rep(causes, each = length(x$time))))
  list(labels = labels, values = lapply(list(estimate = x$pstate, se = x$std.err), function(m) matrix(m, length(x$time))[, -1]))
}

# By class, with the package whose methods it needs. The first that fits is used.
readers <- list(
  svyby = list(of_svyby, "survey"), svyciprop = list(of_share, "survey"), svyvar = list(of_variance, "survey"),
  svrepvar = list(of_variance, "survey"), newsvyquantile = list(of_quantiles, "survey"),
  svystat = list(of_statistic, "survey"), svrepstat = list(of_statistic, "survey"), svyratio = list(of_statistic, "survey"),
  svyglm = list(of_model, "survey"), svycoxph = list(of_model, "survey"), svyolr = list(of_model, "survey"),
  coxph = list(of_model, "survival"), lm = list(of_model, "stats"), mipo = list(of_mice, "mice"), mira = list(of_mice, "mice"),
  MIresult = list(of_mitools, "stats"), htest = list(of_test, "stats"), regTermTest = list(of_term_test, "stats"),
  mice.anova = list(of_pooled_test, "stats"), mitml.testConstraints = list(of_pooled_test, "stats"),
  mitml.testModels = list(of_pooled_test, "stats"), survdiff = list(of_log_rank, "stats"),
  survfit = list(of_curve, "survival"), summary.survfit = list(of_curve, "survival")
)

describe_result <- function(x, wanted) {
  if (inherits(x, c("summary.lm", "summary.glm"))) x <- x$coefficients
  known <- intersect(names(readers), class(x))
  if (!length(known) && (is.data.frame(x) || is.matrix(x))) {
    table <- data.frame(as.list(as.data.frame(unclass(x), check.names = FALSE)), check.names = FALSE)
    if (is.matrix(x) && !is.null(rownames(x)) || is.character(attr(x, "row.names"))) table$.name <- rownames(x)
    return(list(table = table))
  }
  if (!length(known)) stop("its class is ", class(x)[1], ". Give one of ", paste(names(readers), collapse = ", "), ", or a table")
  reader <- readers[[known[1]]]
  loadNamespace(reader[[2]])
  found <- reader[[1]](x, wanted)
  if (wanted$is_test && is.null(found$values$p_value)) stop("it holds estimates and no test, so give it our estimates")
  found$labels <- lapply(Filter(length, found$labels), function(column) enc2utf8(as.character(column)))
  found
}
