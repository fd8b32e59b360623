//! Microbenchmarks and the evaluation.
