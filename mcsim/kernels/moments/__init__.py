"""From autocorrelations to the MA polynomial that has them."""
