"""From sums and rows to means, variances and draws, as functions of tensors."""
