  vector[n_cohorts + 1] cohort_effect
      = append_row(expand(cohort_basis, cohort_weight, cohort_raw, log_cohort_scale), 0);
