  vector[n_cohorts - n_constraints] cohort_raw;
  real log_cohort_scale;
  real logit_persistence;
