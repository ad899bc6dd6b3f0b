"""The quantile mixed model: random effects that are integrated out, group by group."""
