# Write what lme4 makes of some formulas, for tests/_input/test_formula_lme4.py:
#
#     Rscript tools/lme4_formulas.R > tests/_input/lme4.json
#
# A span is recorded by its rank, and by the squared distance to it of the random column y. Two
# different spans would give the same distance only by chance.

suppressMessages(library(lme4))

formulas <- c(
  "x + (1 | g)",
  "x * f + (x | g)",
  "f * h + (f | g)",
  "f:h + (0 + f | g)",
  "0 + f + h + (0 + f + h | g)",
  "x:f + (x:f | g)",
  "x * f + (0 + x:f | g)",
  "f / x + (1 | g / c)",
  "f / h + (x | g / c)",
  "(f + h) / x + (1 | g:c)",
  "x + x %in% f + (1 | g) + (1 | c)",
  "x %in% (f + h) + (1 | g) + (0 + x | g)",
  "z * x %in% f + (1 + x | g) + (0 + z | g)",
  "(x + z + f)^2 + (1 | g) + (0 + x + z | g)",
  "(x + f + h)^3 - x:f:h + (1 | g) + (0 + f | g)",
  "(x + f)**2 + z^2 + (x * z | g)",
  "(x - 1) + z + (x - 1 | g)",
  "(0 + x) * h + (-1 + h | g) + (0 + x | g)",
  "x + z - (z - 1) + (x + z || g)",
  "-1 + x + 1 + (0 + x + z || g) + (1 | c)",
  "x - 0 + (x | g) + (z | c)",
  "x * f * h + (x * h | g)",
  "f + f:h + x:h + (h | g) + (0 + x:h | g)",
  "0 + f:h + x + (0 + f:h | g)",
  "poly(x, 2) * h + (poly(x, 2) | g)",
  "bs(x, df = 4):h + (1 | g) + (0 + poly(z, 2) | g)",
  "scale(x) * f + log(w, 2) + (scale(x) | g:h)",
  "I(x**2) + sqrt(w):f + (1 | g) + (0 + I(x * z) | g) + (0 + log(w) | g)",
  "x + f - f + (1 | g / c / h)",
  "(1 + x | g) + (0 + z + w | g) + (1 | c) + (0 + x | c)"
)

set.seed(1)
data <- expand.grid(f = c("a", "b", "c"), h = c("u", "v"), c = c("p", "q", "r"), g = letters[1:4])
data$x <- round(rnorm(nrow(data)), 2)
data$z <- round(rnorm(nrow(data)), 2)
data$w <- round(runif(nrow(data), 1, 5), 2)
data$y <- round(rnorm(nrow(data)), 2)
bs <- splines::bs

span <- function(columns) {
  fit <- lm.fit(columns, data$y)
  list(rank = fit$rank, distance = sum(fit$residuals^2))
}

describe <- function(text) {
  control <- lmerControl(check.nobs.vs.nRE = "ignore", check.nobs.vs.nlev = "ignore")
  parts <- lFormula(as.formula(paste("y ~", text)), data, control = control)
  random <- parts$reTrms
  blocks <- lapply(seq_along(random$cnms), function(k) {
    n_effects <- length(random$cnms[[k]])
    # Each level has n_effects rows of Z'. Their sum over the levels is the block's own columns.
    Zt <- as.matrix(random$Ztlist[[k]])
    columns <- t(rowsum(Zt, rep_len(seq_len(n_effects), nrow(Zt))))
    grouping <- sort(strsplit(gsub("[()]", "", names(random$cnms)[k]), ":")[[1]])
    block <- list(factor = paste(grouping, collapse = ":"), n_levels = nrow(Zt) / n_effects)
    c(block, n_effects = n_effects, span(columns))
  })
  list(fixed = span(parts$X), blocks = blocks)
}

as_json <- function(value) jsonlite::toJSON(value, auto_unbox = TRUE, digits = 10)
lines <- sapply(formulas, function(text) paste0(as_json(text), ":", as_json(describe(text))))
cat(sprintf('{"lme4":"%s",\n', packageVersion("lme4")))
cat(sprintf('"data":%s,\n', as_json(as.list(data))))
cat(sprintf('"formulas":{\n%s\n}}\n', paste(lines, collapse = ",\n")))
