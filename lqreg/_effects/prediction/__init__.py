"""What turns a conditional prediction into a quantile of new observations."""
