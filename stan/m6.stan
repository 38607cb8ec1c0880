// M6 of Cairns et al. (2009): CBD with a cohort effect. level holds the two indexes' means.
#include include/setup.stan
parameters {
  #include include/common_parameters.stan
  #include include/cohort_parameters.stan
}
model {
  #include include/period.stan
  #include include/cohort.stan
  target += normal_lpdf(level | level_mean, level_sd);

  vector[n_cells] predictor
      = (level[1] + period[1])[year] + age_term[2] .* (level[2] + period[2])[year] + cohort_effect[cohort];
  #include include/deaths.stan
}
